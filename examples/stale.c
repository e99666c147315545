// A server remembers its last guest after the guest has left, and later credits someone else.
#include <stdio.h>
#include <stdlib.h>

struct account {
    char name[32];
    long credit;
};

static struct account *open_account(const char *name)
{
    struct account *account = calloc(1, sizeof *account);
    snprintf(account->name, sizeof account->name, "%s", name);
    return account;
}

int main(void)
{
    struct account *guest = open_account("guest");
    free(guest);

    for (int i = 0; i < 100; i++) // visitors come and go
        free(open_account("visitor"));
    struct account *members[100];
    for (int i = 0; i < 100; i++) // members stay, and one of them gets the guest's memory
        members[i] = open_account("member");

    guest->credit = 500;

    for (int i = 0; i < 100; i++) {
        if (members[i]->credit)
            printf("member %d has a credit of %ld\n", i, members[i]->credit);
        free(members[i]);
    }
    return 0;
}
