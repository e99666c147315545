// FUNCTIONS different functions, of many lengths. Every other one accesses the heap.
#define FUNCTIONS 256

#define EACH_16(each, n)                                                                           \
    each(n##0) each(n##1) each(n##2) each(n##3) each(n##4) each(n##5) each(n##6) each(n##7)        \
    each(n##8) each(n##9) each(n##a) each(n##b) each(n##c) each(n##d) each(n##e) each(n##f)
#define EACH_64(each, a, b, c, d) EACH_16(each, a) EACH_16(each, b) EACH_16(each, c) EACH_16(each, d)
#define EACH(each)                                                                                 \
    EACH_64(each, 0x0, 0x1, 0x2, 0x3) EACH_64(each, 0x4, 0x5, 0x6, 0x7)                            \
    EACH_64(each, 0x8, 0x9, 0xa, 0xb) EACH_64(each, 0xc, 0xd, 0xe, 0xf)

#define DEFINE(n)                                                                                  \
    __attribute__((noinline)) static long function_##n(const long *block, double factor)           \
    {                                                                                              \
        __asm__ volatile(".fill %c0, 1, 0x90" : : "i"(n % 7));                                     \
        return (n % 2 ? block[n % 8] : n % 8) * factor + n;                                        \
    }
#define NAME(n) function_##n,

EACH(DEFINE)
static long (*const functions[FUNCTIONS])(const long *, double) = {EACH(NAME)};
