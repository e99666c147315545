// Children made by clone and by the bare fork system call get their own copy of the heap.
// @flags -D_GNU_SOURCE
#include "case.h"
#include <sched.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { STACK_SIZE = 64 * 1024 };

static int scribble(void *text)
{
    int was_intact = strcmp(text, "parent") == 0;
    strcpy(text, "child");
    return was_intact ? 7 : 1;
}

static void await(pid_t child, const char *text)
{
    int status;
    require(child > 0 && waitpid(child, &status, 0) == child);
    printf("%d %s\n", WEXITSTATUS(status), text);
}

int main(void)
{
    char *text = strdup("parent"), *stack = malloc(STACK_SIZE);
    await(clone(scribble, stack + STACK_SIZE, SIGCHLD, text), text);
#ifdef SYS_fork
    pid_t child = syscall(SYS_fork);
#else
    pid_t child = syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
#endif
    if (child == 0)
        _exit(scribble(text));
    await(child, text);
    await(clone(scribble, stack + STACK_SIZE, SIGCHLD | CLONE_VM, text), text);
    return 0;
}
