// Runs a generated program on a stack in the heap, so that its pointers to locals are tagged.
// With an argument the stack is freed first, and every access through them takes the slow path.
#include <stdlib.h>
#include <ucontext.h>

enum { STACK_SIZE = 120 << 10 }; // a larger block would lose its pages when it is freed

int generated_main(void);

static void start(void) { generated_main(); }

int main(int argc, char **argv)
{
    static ucontext_t caller, generated;
    (void)argv;
    getcontext(&generated);
    generated.uc_stack = (stack_t){.ss_sp = malloc(STACK_SIZE), .ss_size = STACK_SIZE};
    generated.uc_link = &caller;
    makecontext(&generated, start, 0);
    if (argc > 1)
        free(generated.uc_stack.ss_sp);
    return swapcontext(&caller, &generated);
}
