// Each way to form an address, and each kind of multiple transfer, reaches just past a block.
#include "case.h"

#define ACCESS(instruction, base, index)                                                           \
    do {                                                                                           \
        char *base_ = (base);                                                                      \
        __asm__ volatile(instruction                                                               \
                         : "+r"(base_)                                                             \
                         : "r"((long)(index))                                                      \
                         : "x9", "x10", "v0", "v1", "v2", "v3", "memory");                         \
    } while (0)

int main(void)
{
    char *block = calloc(1, 96);                            // @allocated
    ACCESS("ldr x9, [%0, #96]", block, 0);                  // @error ABR
    ACCESS("ldurb w9, [%0, #-1]", block + 97, 0);           // @error ABR
    ACCESS("ldr x9, [%0, #96]!", block, 0);                 // @error ABR
    ACCESS("ldr x9, [%0], #-96", block + 96, 0);            // @error ABR
    ACCESS("ldr x9, [%0, %1, lsl #3]", block, 12);          // @error ABR
    ACCESS("ldr w9, [%0, %w1, sxtw #2]", block + 100, -1);  // @error ABR
    ACCESS("ldp x9, x10, [%0, #88]", block, 0);             // @error ABR
    ACCESS("stp q0, q1, [%0, #80]", block, 0);              // @error ABW
    ACCESS("ld4 {v0.4s-v3.4s}, [%0], %1", block + 40, 8);   // @error ABR
    ACCESS("st1 {v0.h}[3], [%0]", block + 96, 0);           // @error ABW
    ACCESS("ldr x9, [%0], #200", block + 88, 0);
    ACCESS("ldp q0, q1, [%0, #64]", block, 0);
    ACCESS("ld4r {v0.4s-v3.4s}, [%0]", block + 80, 0);
    ACCESS("prfm pldl1keep, [%0, #128]", block, 0);
    return 0;
}
