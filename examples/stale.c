// A server remembers a guest after all have left, and later credits a member by mistake.
#include <stdio.h>
#include <stdlib.h>

struct account {
    long credit;
    char name[32];
};

int main(void)
{
    struct account *guests[20];
    for (int i = 0; i < 20; i++)
        guests[i] = calloc(1, sizeof(struct account));
    struct account *first_guest = guests[0];
    for (int i = 0; i < 20; i++)
        free(guests[i]);

    struct account *member = calloc(1, sizeof *member);
    first_guest->credit = 500;

    printf("the member has a credit of %ld\n", member->credit);
    free(member);
    return 0;
}
