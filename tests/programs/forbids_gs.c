// Executes its arguments in a sandbox where gs cannot be set.
#include <asm/prctl.h>
#include <errno.h>
#include <unistd.h>

#include "../cases/filter.h"

int main(int argc, char **argv)
{
    if (install_filter(SECCOMP_RET_ALLOW, BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_arch_prctl, 0, 3),
                       BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[0])),
                       BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ARCH_SET_GS, 0, 1),
                       BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM)))
        return 1;
    return execv(argv[1], argv + 1);
}
