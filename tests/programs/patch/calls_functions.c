// Prints a digest of all that each function from random_functions.py returns and stores.
#include <stdio.h>
#include <stdlib.h>

enum { WORDS = 16 };
extern long (*functions[])(long *, long *, long);

int main(void)
{
    long *first = malloc(WORDS * sizeof *first), *second = malloc(WORDS * sizeof *second);
    for (int number = 0; functions[number]; number++) {
        unsigned long digest = 0;
        for (long argument = -3; argument < 6; argument++) {
            for (int i = 0; i < WORDS; i++)
                first[i] = 7 * i - 20, second[i] = argument * i;
            digest = 33 * digest + functions[number](first, second, argument);
            for (int i = 0; i < WORDS; i++)
                digest = 3 * digest + first[i] + second[i];
        }
        printf("%d %lx\n", number, digest);
    }
}
