// The program replaces operator new alone, so the library's delete frees what malloc gave.
#include "case.h"
#include <new>
#include <string>

static int made;

void *operator new(size_t size)
{
    made++;
    if (void *block = malloc(size))
        return block;
    throw std::bad_alloc();
}

int main()
{
    delete opaque(new std::string(100, 'x'));
    delete[] opaque(new char[10]);
    try {
        sink(new char[opaque(size_t{1} << 50)]);
    } catch (const std::bad_alloc &) {
        printf("refused after %d\n", made);
    }
}
