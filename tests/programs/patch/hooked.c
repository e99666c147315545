// The functions that hooks.c overwrites, and the ways in which they are reached.
#define KEPT __attribute__((noipa, aligned(16)))

KEPT static int hidden(int *p) { return p[0] + p[1] * p[2] + p[3] * p[0] + p[2] * p[3]; }
KEPT static int one(void) { return 1; }
// Its return site is among its first bytes.
KEPT static int calls_early(int *p) { return one() + p[0] + p[1] * p[2] + p[3]; }
KEPT static int tiny(int *p) { return *p; }

// Its first 14 bytes are whole instructions that mean the same anywhere.
__attribute__((visibility("hidden"))) int movable(int *p);
__asm__(".text; .p2align 4; .type movable, @function; movable: .cfi_startproc;"
        "endbr64; mov (%rdi), %eax; add 4(%rdi), %eax; xor %edx, %edx; add %rax, %rdx;"
        "add 8(%rdi), %eax; add 12(%rdi), %eax; add %edx, %eax; ret;"
        ".cfi_endproc; .size movable, . - movable");

#define CALLERS(name)                                                                              \
    KEPT static int call_##name(int *p)                                                            \
    {                                                                                              \
        p[1] = p[2] * p[3] + p[0] * p[1] % 7;                                                      \
        return name(p) + p[0];                                                                     \
    }                                                                                              \
    KEPT static int jump_to_##name(int *p)                                                         \
    {                                                                                              \
        p[1]++;                                                                                    \
        return name(p);                                                                            \
    }
CALLERS(hidden)
CALLERS(calls_early)
CALLERS(tiny)
CALLERS(movable)

#define WAYS(name) {name, call_##name, jump_to_##name}
int (*const ways[4][3])(int *) = {WAYS(hidden), WAYS(calls_early), WAYS(tiny), WAYS(movable)};
