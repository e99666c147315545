// Crashes if given an argument, and otherwise allocates for ever under a timer.
#include <signal.h>
#include <stdlib.h>
#include <sys/time.h>
int main(int argc, char **argv)
{
    long *cells = calloc(8, sizeof(long));
    if (argc > 1) {
        cells = 0;
        cells[1] = 7; // crash
    }
    signal(SIGALRM, SIG_IGN);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 2000}}, 0);
    for (;;) {
        cells[1] += cells[2];
        free(malloc(cells[1]));
    }
}
