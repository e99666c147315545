// A block is trimmed by realloc, and its old last byte is read.
#include "case.h"

int main(void)
{
    char *line = calloc(100, 1);
    line = realloc(opaque(line), 90); // @allocated
    char last = opaque(line)[99];     // @error ABR
    sink(last);
    return 0;
}
