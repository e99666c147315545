// A vector reaches past its block, but the lanes there are inactive, or may fault silently.
// @flags -march=armv8.2-a+sve
#include "case.h"
#include <arm_sve.h>

static long sum_of_doubled(int *numbers, long count)
{
    long sum = 0;
    for (long i = 0; i < count; i += svcntw()) {
        svbool_t active = svwhilelt_b32(i, count);
        svint32_t doubled = svmul_x(active, svld1(active, numbers + i), 2);
        svst1(active, numbers + i, doubled);
        svint32_t backwards = svindex_s32(count - 1 - i, -1);
        sum += svaddv(active, doubled) + svaddv(active, svld1_gather_index(active, numbers, backwards));
    }
    return sum;
}

static long length_of(const uint8_t *text)
{
    for (long length = 0;;) {
        svsetffr();
        svuint8_t bytes = svldff1(svptrue_b8(), text + length);
        svbool_t loaded = svrdffr(), ends = svcmpeq(loaded, bytes, 0);
        length += svcntp_b8(loaded, svbrkb_z(loaded, ends));
        if (svptest_any(loaded, ends))
            return length;
    }
}

int main(void)
{
    for (long count = 1; count < 70; count += 3) {
        int *numbers = malloc(count * sizeof *numbers);
        char *text = calloc(count, 1);
        for (int i = 0; i < count; i++)
            numbers[i] = i;
        memset(text, 'x', count - 1);
        printf("%ld %ld\n", sum_of_doubled(opaque(numbers), count), length_of(opaque(text)));
        free(numbers);
        free(text);
    }
    return 0;
}
