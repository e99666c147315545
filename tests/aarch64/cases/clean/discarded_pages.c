// A page that has been discarded comes back without MTE's tags, wherever it is next used.
#define _GNU_SOURCE
#include "case.h"
#include <errno.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#define PAGES 32

static long page;
static char *block;

static void page_in(int number, siginfo_t *info, void *context)
{
    char *start = block + ((char *)info->si_addr - block) / page * page;
    bool is_blank = start == block;
    mprotect(start, page, is_blank ? PROT_READ : PROT_READ | PROT_WRITE);
    if (is_blank)
        sink(start[0]);
    else
        opaque(start)[3] = 7;
}

static void coroutine(void)
{
    char local[9000];
    for (int i = 0; i < sizeof local; i += 1000)
        opaque(&local[0])[i] = 1;
}

int main(void)
{
    page = getpagesize();
    block = aligned_alloc(page, PAGES * page);

    require(!madvise(block, PAGES * page, MADV_DONTNEED));
    require(syscall(SYS_futex, block, FUTEX_WAIT_PRIVATE, 1, NULL) == -1 && errno == EAGAIN);

    ucontext_t here, there;
    getcontext(&there);
    there.uc_stack = (stack_t){.ss_sp = block, .ss_size = PAGES * page};
    there.uc_link = &here;
    makecontext(&there, coroutine, 0);
    swapcontext(&here, &there);

    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = page_in, .sa_flags = SA_SIGINFO}, NULL);
    require(!mprotect(block, PAGES * page, PROT_NONE));
    require(!madvise(block, PAGES * page, MADV_DONTNEED));
    require(opaque(block)[page + 3] == 7 && opaque(block)[3] == 0);
    require(!mprotect(block, PAGES * page, PROT_READ | PROT_WRITE));
    free(block);
    return 0;
}
