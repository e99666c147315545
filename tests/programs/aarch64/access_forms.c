// Makes each kind of access end at a block's end or, given a second argument, one byte past it. The
// first argument names the group of instructions, and a line's comment the access.
#include <stdlib.h>
#include <string.h>

#define END (40 << 10)

static char *block;
static int missing;

// The instruction has `size` bytes at x0 + `offset`. x1 is 2, and x2 is -2.
#define ACCESS(size, offset, instructions)                                                         \
    do {                                                                                           \
        __asm__ volatile(                                                                          \
            ".arch armv8.8-a+sve2\n mov x0, %0\n mov x1, 2\n mov x2, -2\n" instructions            \
            :                                                                                      \
            : "r"(block + END - (size) - (offset))                                                 \
            : "x0", "x1", "x2", "x4", "x5", "x6", "x7", "x16", "x17", "x30", "v0", "v1", "v2",     \
              "v3", "cc", "memory");                                                               \
    } while (0)

static long zeroed(void)
{
    long id;
    __asm__("mrs %0, dczid_el0" : "=r"(id));
    return 4 << id % 16;
}

static void base(void)
{
    ACCESS(1, 4095, "strb w4, [x0, 4095]");                                    // byte
    ACCESS(2, 8190, "strh w4, [x0, 8190]");                                    // long offset 2
    ACCESS(4, 4096, "str w4, [x0, 4096]");                                     // long offset 4
    ACCESS(8, 32760, "str x4, [x0, 32760]");                                   // long offset 8
    ACCESS(16, 32768, "str q0, [x0, 32768]");                                  // long offset 16
    ACCESS(8, -256, "stur x4, [x0, -256]");                                    // unscaled
    ACCESS(8, 0, "str x4, [x0], 200");                                         // post-indexed
    ACCESS(4, 200, "str w4, [x0, 200]!");                                      // pre-indexed
    ACCESS(16, 32, "str q0, [x0, x1, lsl 4]");                                 // scaled index
    ACCESS(2, -4, "strh w4, [x0, w2, sxtw 1]");                                // signed index
    ACCESS(8, 0, "str x4, [x0, xzr]");                                         // zero index
    ACCESS(8, 2, "str x4, [x1, x0]");                                          // pointer as index
    ACCESS(8, 2, "mov x16, x0; mov x17, 2; str x4, [x16, x17]");               // scratch registers
    ACCESS(8, 4096, "mov x30, x0; str x30, [x30, 4096]");                      // link register
    ACCESS(32, 1008, "stp q0, q1, [x0, 1008]");                                // pair
    ACCESS(8, -256, "stnp w4, w5, [x0, -256]");                                // non-temporal pair
    ACCESS(3, 0, "st3 {v0.b-v2.b}[7], [x0]");                                  // lanes 3
    ACCESS(6, 0, "st3 {v0.h-v2.h}[1], [x0], x1");                              // lanes 6
    ACCESS(12, 0, "st3 {v0.s-v2.s}[1], [x0]");                                 // lanes 12
    ACCESS(24, 0, "st3 {v0.8b-v2.8b}, [x0]");                                  // structures 24
    ACCESS(48, 0, "st1 {v0.2d-v2.2d}, [x0], 48");                              // structures 48
    ACCESS(64, 0, "st4 {v0.16b-v3.16b}, [x0]");                                // structures 64
    ACCESS(zeroed(), 0, "dc zva, x0");                                         // zeroed block
    ACCESS(4, 0, "stlr w4, [x0]");                                             // release
    ACCESS(16, 0, "1: ldxp x4, x5, [x0]; stxp w6, x4, x5, [x0]; cbnz w6, 1b"); // exclusive
}

static void atomics(void)
{
    ACCESS(2, 0, "ldaddalh w4, w5, [x0]");      // add
    ACCESS(8, 0, "swp x4, x5, [x0]");           // swap
    ACCESS(16, 0, "casp x4, x5, x6, x7, [x0]"); // compare and swap
}

static void ilrcpc(void)
{
    ACCESS(8, -8, "stlur x4, [x0, -8]"); // release with offset
}

static void paca(void)
{
    // An aligned load may go past the end, as a scan for a terminator does.
    block = (char *)calloc(1, END + 1 - missing) + 1;
    ACCESS(8, 8, "pacdza x0; ldraa x4, [x0, 8]"); // signed pointer
}

static void mops(void)
{
#define THREE(name, operands) name "p " operands ";" name "m " operands ";" name "e " operands
    ACCESS(300, 0, "mov x4, 300;" THREE("set", "[x0]!, x4!, xzr"));                 // fill
    ACCESS(16, 0, "mov x4, 16; mov x5, sp;" THREE("cpyf", "[x0]!, [x5]!, x4!"));    // copy to
    ACCESS(16, 0, "mov x4, 16; sub x5, x0, 64;" THREE("cpy", "[x5]!, [x0]!, x4!")); // copy from
}

static void sve(void)
{
    long bytes;
    __asm__(".arch armv8-a+sve\n rdvl %0, 1" : "=r"(bytes));
#define ALL "ptrue p0.b;"
#define TWO(element) "ptrue p0." element ", vl2;"
    ACCESS(bytes, 0, ALL "ld1b z0.b, p0/z, [x0]");                                  // vector
    ACCESS(bytes, -3 * bytes, ALL "st1w z0.s, p0, [x0, -3, mul vl]");               // vectors on
    ACCESS(bytes, 16, ALL "ld1d z0.d, p0/z, [x0, x1, lsl 3]");                      // elements on
    ACCESS(bytes / 4, bytes / 2, ALL "st1b z0.s, p0, [x0, 2, mul vl]");             // narrowed
    ACCESS(bytes / 2, 4, ALL "ld1sh z0.s, p0/z, [x0, x1, lsl 1]");                  // widened
    ACCESS(8, 0, TWO("s") "st1w z0.s, p0, [x0]");                                   // predicated
    ACCESS(3 * bytes, 3 * bytes, ALL "ld3h {z0.h-z2.h}, p0/z, [x0, 3, mul vl]");    // structures
    ACCESS(bytes, 100 * bytes, "str z0, [x0, 100, mul vl]");                        // whole vector
    ACCESS(bytes / 8, bytes / 8, "str p0, [x0, 1, mul vl]");                        // predicate
    ACCESS(4, 252, ALL "ld1rw z0.s, p0/z, [x0, 252]");                              // broadcast
    ACCESS(16, -16, ALL "ld1rqb z0.b, p0/z, [x0, -16]");                            // quadword
    ACCESS(8, 24, TWO("d") "index z1.d, 0, 3; ld1d z0.d, p0/z, [x0, z1.d, lsl 3]"); // gather
    ACCESS(4, 8, TWO("d") "index z1.d, x0, 4; st1w z0.d, p0, [z1.d, 4]");           // scatter
    ACCESS(8, 0, TWO("d") "dup z1.d, x0; mov x4, 0; ld1d z0.d, p0/z, [x4, z1.d]");  // pointers
    ACCESS(1, 0, ALL "setffr; ldff1b z0.b, p0/z, [x0, xzr]");                       // first fault
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(void);
    } groups[] = {{"base", base}, {"atomics", atomics}, {"ilrcpc", ilrcpc},
                  {"paca", paca}, {"mops", mops},       {"sve", sve}};
    missing = argc > 2;
    posix_memalign((void **)&block, 2048, END - missing);
    for (size_t i = 0; i < sizeof groups / sizeof *groups; i++)
        if (!strcmp(argv[1], groups[i].name))
            groups[i].run();
}
