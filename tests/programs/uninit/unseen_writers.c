// Has one byte of a new block written where no check sees it, with the very value that it had.
// Then it uses a word that nothing wrote.
#include <linux/io_uring.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include "case.h"

static unsigned char *block;

// It has no unwind rules, and jumps to a computed place, so it gets no checks.
void unchecked_store(unsigned char *place, int value);
__asm__(".globl unchecked_store; .type unchecked_store, @function; unchecked_store:"
#ifdef UNCHECKED
        ".cfi_startproc; lea 1f(%rip), %rax; add $2, %rax; jmp *%rax; 1: ud2;"
        "mov %sil, (%rdi); ret; .cfi_endproc;"
#endif
        ".size unchecked_store, . - unchecked_store");

static void generated_store(unsigned char *place, int value)
{
    static const unsigned char code[] = {0x40, 0x88, 0x37, 0xc3}; // mov [rdi], sil; ret
    void *page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(!mprotect(memcpy(page, code, sizeof code), 4096, PROT_READ | PROT_EXEC));
    ((void (*)(unsigned char *, int))page)(place, value);
}

static void on_heap_stack(void) { sink(getppid()); }

int main(int count, char **arguments)
{
    block = opaque(malloc(64));
    // The kernel's writes could not be told from these, so it only has to be given the chance.
    if (!strcmp(arguments[count - 1], "generated")) {
        generated_store(block, 0xc1);
    } else if (!strcmp(arguments[count - 1], "io_uring")) {
        syscall(SYS_io_uring_setup, 1, &(struct io_uring_params){0});
    } else if (!strcmp(arguments[count - 1], "ioctl")) {
        ioctl(-1, _IOR('x', 99, char *), &block);
    } else if (!strcmp(arguments[count - 1], "stack")) {
        ucontext_t here, there;
        getcontext(&there);
        there.uc_stack = (stack_t){.ss_sp = malloc(65536), .ss_size = 65536};
        there.uc_link = &here;
        makecontext(&there, on_heap_stack, 0);
        swapcontext(&here, &there);
    } else {
        unchecked_store(block, 0xc1);
    }
    if (opaque(block)[0] > 3)
        sink(0);
    if (((int *)opaque(block))[4] > 3) // the word
        sink(1);
    return 0;
}
