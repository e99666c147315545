// The last active lane of a vector is outside its block.
// @flags -march=armv8.2-a+sve
#include "case.h"
#include <arm_sve.h>

int main(void)
{
    int *numbers = opaque(calloc(8, sizeof *numbers)); // @allocated
    svbool_t three = svwhilelt_b32(0, opaque(3)), all = svptrue_b32();
    svint32_t apart = svindex_s32(0, opaque(4));
    sink(svaddv(all, svld1(three, numbers + 6)));                  // @error ABR
    svst1(three, opaque(numbers + 6), apart);                      // @error ABW
    sink(svaddv(all, svld1_gather_index(three, numbers, apart)));  // @error ABR
    sink(svaddv(all, svld1(three, numbers + 5)));
    return 0;
}
