// Return addresses are signed. Stacks are still walked, by adidbg and for an exception.
// @flags -mbranch-protection=pac-ret+leaf
#include "case.h"

NOINLINE static int *make() { return opaque(new int(1)); }

NOINLINE static void drop_and_throw(int *number)
{
    delete number;
    throw 1;
}

NOINLINE static void store(int *number) { *opaque(number) = 2; } // @error FMW

int main()
{
    int *number = make(); // @allocated
    try {
        drop_and_throw(opaque(number)); // @freed
    } catch (int) {
        store(number);
    }
    return 0;
}
