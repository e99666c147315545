// Seccomp filters for the cases.
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#define RULE(name, action)                                                                         \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1), BPF_STMT(BPF_RET | BPF_K, action)
#define ALLOW(name) RULE(name, SECCOMP_RET_ALLOW)
#define REFUSE(name) RULE(name, SECCOMP_RET_ERRNO | EPERM)

// The rules, and then what becomes of every other call. Gives 0 on success.
#define install_filter(otherwise, ...)                                                             \
    __extension__({                                                                                \
        struct sock_filter rules_[] = {                                                            \
            BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)), __VA_ARGS__,    \
            BPF_STMT(BPF_RET | BPF_K, otherwise)};                                                 \
        struct sock_fprog filter_ = {sizeof rules_ / sizeof *rules_, rules_};                      \
        prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||                                                  \
            prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter_);                                  \
    })
