// The assembler marks all of this function as data, as it does LuaJIT's interpreter.
// @levels O2
#include "case.h"

int first_of(int *numbers);
__asm__(".text\n"
        ".type first_of, %function\n"
        "first_of: .cfi_startproc\n"
        ".long 0xb9400000, 0xd65f03c0\n" // ldr w0, [x0]; ret
        ".cfi_endproc\n"
        ".size first_of, . - first_of");

int main(void)
{
    int *numbers = malloc(sizeof *numbers); // @allocated
    free(numbers);                          // @freed
    sink(first_of(numbers));                // @error FMR
    return 0;
}
