// A list's node has the layout of a restartable sequence's descriptor.
#include <stdlib.h>
#include <unistd.h>

struct task {
    struct task *next;
    void (*run)(struct task *);
    size_t size;
    char *data;
} *tasks;

static char text[] = "ok\n";

static void run(struct task *task) { write(1, text, 3); }

int main(void)
{
    struct task *task = malloc(sizeof *task);
    *task = (struct task){tasks, run, 4096, DATA};
    tasks = task;
    task->run(task);
    task[1].size = 0;
    _exit(0);
}
