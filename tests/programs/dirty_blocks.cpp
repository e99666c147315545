// Prints how many new blocks, from every kind of allocation, were not all zeros.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
static int dirty;
static char *look(void *p, size_t from, size_t to) {
    int seen = 0;
    for (size_t i = from; i < to; i++) seen |= ((char *)p)[i];
    dirty += seen != 0;
    return (char *)memset(p, 1, to);
}
int main() {
    for (size_t n : {24, 700, 9000, 200000})
        for (int i = 0; i < 40; i++) {
            free(look(malloc(n), 0, n));
            free(look(aligned_alloc(256, n), 0, n));
            delete[] look(new char[n], 0, n);
            operator delete(look(operator new(n), 0, n));
            void *p = realloc(look(realloc(NULL, n), 0, n), n - 8);
            p = look(realloc(p, n), n - 8, n);
            free(look(realloc(p, 9 * n), n, 9 * n));
        }
    printf("%d", dirty);
}
