// Uses of unwritten bytes. Each `use:` gives what depends on them, and their offset in the block
// from the last `origin` line.
#include <fcntl.h>
#include <pthread.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

#define fresh(type, count) opaque((type *)malloc((count) * sizeof(type)))
#define CASE(name) static NOINLINE void name(void)

struct order {
    char kind;
    int amount, price;
    long owner;
};

static int null;
static volatile int taken;

static NOINLINE void other_work(void)
{
    for (int i = 0; i < 30000; i++)
        sink(i);
}

CASE(field)
{
    struct order *order = fresh(struct order, 1); // origin
    order->kind = 'b', order->amount = 1, order->owner = 2;
    if (opaque(order)->price > 10) // use: branch 8
        taken++;
    free(order);
}

CASE(one_value_of_many)
{
    uint16_t *ports = fresh(uint16_t, 4); // origin
    ports[0] = ports[1] = ports[3] = 80;
    for (int i = 0; i < opaque(4); i++)
        if (opaque(ports)[i] == 4433) // use: branch 4
            taken++;
    free(ports);
}

CASE(real_number)
{
    double *speeds = fresh(double, 2); // origin
    speeds[0] = 3;
    if (opaque(speeds)[0] * speeds[1] + 1 > 50) // use: branch 8
        taken++;
    free(speeds);
}

CASE(address)
{
    static int table[256];
    unsigned char *key = fresh(unsigned char, 8); // origin
    sink(opaque(&table[0])[key[5]]);              // use: address 5
    free(key);
}

static NOINLINE int price_of(const struct order *order) { return order->price; }

CASE(getter_with_many_callers)
{
    struct order *order = fresh(struct order, 1); // origin
    for (int i = 0; i < 20; i++)
        sink(price_of(order));
    if (price_of(order) == 7) // use: branch 8
        taken++;
    free(order);
}

CASE(copied_twice_and_freed)
{
    char *first = fresh(char, 40); // origin
    char *second = opaque((char *)calloc(1, 100)), *third = opaque((char *)calloc(1, 100));
    memset(first, 1, opaque(20));
    memcpy(second + 3, first, opaque(40));
    free(first);
    for (int i = 0; i < 2000; i++) // so that its slot forgets it
        free(opaque(malloc(40)));
    memmove(third, second + 1, opaque(90));
    if (third[2 + 25] == 2) // use: branch 25
        taken++;
    free(second);
    free(third);
}

CASE(assigned_in_a_loop)
{
    struct order *drafts = fresh(struct order, 1000); // origin
    struct order *queued = opaque((struct order *)calloc(1000, sizeof *queued));
    for (int i = 0; i < 1000; i++) {
        drafts[i].kind = 's', drafts[i].amount = i, drafts[i].owner = 0;
        if (i != 900)
            drafts[i].price = 1;
    }
    for (int i = 0; i < 1000; i++)
        *opaque(queued + i) = *opaque(drafts + i);
    other_work();
    for (int i = 0; i < 1000; i++)
        if (opaque(queued)[i].price > 5) // use: branch 21608
            taken++;
    free(drafts);
    free(queued);
}

static NOINLINE void set_amount(struct order *order, int amount) { order->amount = 3 * amount; }

CASE(passed_and_stored)
{
    struct order *from = fresh(struct order, 1); // origin
    struct order *to = opaque((struct order *)calloc(1, sizeof *to));
    set_amount(to, price_of(from));
    other_work();
    if (opaque(to)->amount > 5) // use: branch 8
        taken++;
    free(from);
    free(to);
}

CASE(one_flag_set)
{
    unsigned *flags = fresh(unsigned, 1); // origin
    *flags |= 2;
    other_work();
    require(*opaque(flags) & 2);
    if (*opaque(flags) & 8) // use: branch 0
        taken++;
    free(flags);
}

CASE(counted_for_long)
{
    long *totals = fresh(long, 2); // origin
    for (int i = 0; i < 5000; i++)
        opaque(totals)[1] += i;
    other_work();
    if (opaque(totals)[1] > 0) // use: branch 8
        taken++;
    free(totals);
}

CASE(grown)
{
    long *seen = realloc(opaque(calloc(4, sizeof *seen)), 8 * sizeof *seen); // origin
    require(!opaque(seen)[3]);
    if (opaque(seen)[6]) // use: branch 48
        taken++;
    free(seen);
}

CASE(far_into_a_large_block)
{
    free(memset(opaque(malloc(1 << 24)), 1, opaque(1 << 20)));
    int *cells = fresh(int, 1 << 22); // origin
    cells[3000000] = 0;
    require(!opaque(cells)[3000000]);
    if (opaque(cells)[3000001]) // use: branch 12000004
        taken++;
    free(cells);
}

CASE(after_system_calls)
{
    struct order *order = fresh(struct order, 1); // origin
    int price = opaque(price_of(order));
    sink(getppid());
    sink(write(null, "x", 1));
    if (price > 3) // use: branch 8
        taken++;
    free(order);
}

CASE(first_output)
{
    struct order *order = fresh(struct order, 1); // origin
    printf("%d\n", order->amount);                // use: any 4
    free(order);
}

CASE(short_read)
{
    int ends[2];
    char *header = fresh(char, 16); // origin
    require(!pipe(ends) && write(ends[1], "abc", 3) == 3 && read(ends[0], header, 16) == 3);
    require(header[2] == 'c');
    if (header[3] == '2') // use: branch 3
        taken++;
    free(header);
}

CASE(to_the_kernel)
{
    struct order *order = fresh(struct order, 1); // origin
    order->kind = 'b', order->amount = 1, order->owner = 2;
    sink(write(null, order, 8));                               // use: buffer 1
    sink(writev(null, &(struct iovec){&order->amount, 8}, 1)); // use: buffer 8
    sink(close(order->price));                                 // use: argument 8
    free(order);
}

CASE(to_functions)
{
    char *name = fresh(char, 32); // origin
    name[31] = 0;
    memcpy(name, "report", 6);
    sink(strlen(opaque(name)));                             // use: buffer 6
    sink(memcmp(name, opaque(&"report 12"[0]), opaque(9))); // use: buffer 6
    free(name);
}

static void *in_thread(void *flag);

int main(void)
{
    null = open("/dev/null", O_WRONLY);
    first_output();
    field();
    one_value_of_many();
    real_number();
    address();
    getter_with_many_callers();
    copied_twice_and_freed();
    assigned_in_a_loop();
    passed_and_stored();
    one_flag_set();
    counted_for_long();
    grown();
    far_into_a_large_block();
    after_system_calls();
    short_read();
    to_the_kernel();
    to_functions();

    pthread_t thread;
    char *flags = fresh(char, 2); // origin
    require(!pthread_create(&thread, NULL, in_thread, flags + 1) && !pthread_join(thread, NULL));
    fflush(stdout);
    if (!fork()) {
        if (*flags) // use: branch 0
            taken++;
        _exit(0);
    }
    wait(NULL);
    return opaque(*opaque(flags + 2)) & 0; // past the end
}

static void *in_thread(void *flag)
{
    if (*(char *)flag) // use: branch 1
        taken++;
    return NULL;
}
