// Uses an unwritten field twice, for a debugger to stop at.
#include <stdlib.h>

struct order {
    char kind;
    int amount, price;
    long owner;
};

static int price_of(const struct order *order)
{
    return order->price; // the load
}

int main(void)
{
    struct order *order = malloc(sizeof *order); // the start
    char *large = malloc(1 << 20);
    order->kind = 'b';
    order->amount = 1;
    order->owner = 2;
    large[500000] = 0;
    if (price_of(order) > 10) // the first use
        order->amount++;
    order->owner += order->price; // the second load
    if (order->owner == 77)
        order->amount++;
    return 0;
}
