// side_entries DIGITS: calls the functions of side_entries.S in that order.
#include <stdio.h>
#include <stdlib.h>

typedef long function(const long *);
function sum_of_three, sum_plus_100, product, first_bytes_of_product, split;
function *functions[] = {sum_of_three, sum_plus_100, product, first_bytes_of_product, split};

int main(int argc, char **argv)
{
    long *numbers = malloc(3 * sizeof *numbers);
    for (int i = 0; i < 3; i++)
        numbers[i] = i + 2;
    for (const char *digit = argv[1]; *digit; digit++)
        printf("%ld\n", functions[*digit - '0'](numbers));
}
