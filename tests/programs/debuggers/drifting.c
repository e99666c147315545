// Uses one of many like blocks after its free. The file `mode` says how the next run differs.
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct job {
    long id;
    struct job *next;
};

struct job *jobs[10];

static char mode(void)
{
    char letter = 0;
    int file = open("mode", O_RDONLY);
    if (read(file, &letter, 1) != 1)
        letter = 0;
    close(file);
    return letter;
}

int main(void)
{
    char how = mode();
    if (how == 'd') // every serial drifts
        free(strdup("cached settings"));
    char *early = malloc(3);
    early[3] = 0; // first error
    for (int i = 0; i < (how == 'f' ? 5 : 10); i++) {
        for (int churn = 0; churn < 100; churn++)
            free(malloc(sizeof(struct job)));
        jobs[i] = calloc(1, sizeof(struct job) + 8 * (how == 's')); // allocated
        jobs[i]->id = i;
    }
    if (how == 'e')
        free(jobs[6]);
    for (int i = 0; i < 10; i++)
        if (how != 'e')
            free(jobs[i]); // freed
    return jobs[6] && jobs[6]->id == 77; // used
}
