// One operator is the program's, among those of the static library, and must still be called.
// @flags -static-libstdc++
// @levels O0
#include "case.h"

static int deleted;

void operator delete[](void *block) noexcept
{
    deleted++;
    operator delete(block);
}

int main()
{
    delete opaque(new int);
    delete[] opaque(new char[9]);
    require(deleted == 1);
}
