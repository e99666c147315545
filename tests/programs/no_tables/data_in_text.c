// Prints what the functions of data_in_text.S make of their data; with an argument, from a freed
// block.
#include <stdio.h>
#include <stdlib.h>

unsigned data_after(char *), data_inside(char *), data_after_call(char *);
unsigned data_beside_switch(char *), data_after_exit(char *);

int main(int count, char **arguments)
{
    (void)arguments;
    char *volatile block = calloc(1, 1);
    if (count > 1)
        free(block);
    printf("%u\n", data_after(block));
    printf("%u\n", data_inside(block));
    printf("%u\n", data_after_call(block));
    printf("%u\n", data_beside_switch(block));
    printf("%u\n", data_after_exit(block));
    return 0;
}
