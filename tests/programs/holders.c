// Holds pointers to one freed block in every kind of place, and stops in `ready`.
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define KEPT __attribute__((noinline))
#define USE(value) __asm__ volatile("" : : "r"(value) : "memory")

typedef struct {
    long credit;
    char name[32];
} account;

struct order {
    int id;
    account *buyer;
    struct order *next;
    char note[80];
};

struct shop {
    struct order *orders;
    account *best[2][3];
    account **ledger;
    account *extra[];
} *shop;

struct {
    int count;
    account *last;
} stats;

__thread account *own;
account *member, *exact_end;
char *large, *bytes;
static sem_t started;

KEPT void ready(void) { USE(getpid()); }

KEPT void *worker(void *argument)
{
    account *volatile borrowed = argument;
    sem_post(&started);
    while (pause())
        USE(borrowed);
    return NULL;
}

KEPT void lose(void)
{
    struct order *volatile order = calloc(1, 200); // lost
    order->buyer = calloc(1, 300);                 // behind
    order = NULL;
}

KEPT void visit(account *guest)
{
    ready();
    USE(guest);
}

int main(void)
{
    account *guests[20];
    for (int i = 0; i < 20; i++)
        guests[i] = calloc(1, sizeof(account)); // guest
    account *volatile first = guests[0];
    shop = calloc(1, sizeof *shop + 3 * sizeof first);
    shop->ledger = calloc(20000, sizeof first);
    for (int i = 0; i < 2; i++) {
        struct order *order = calloc(1, sizeof *order); // order
        order->buyer = first;
        order->next = shop->orders;
        shop->orders = order;
    }
    account **mapped = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mapped[3] = own = shop->best[1][2] = shop->extra[2] = shop->ledger[19000] = first;
    stats.last = (account *)first->name;
    large = malloc(1 << 20);
    bytes = malloc(128);
    exact_end = (account *)(bytes + 128);
    lose();

    pthread_t thread;
    sem_init(&started, 0, 0);
    pthread_create(&thread, NULL, worker, first);
    sem_wait(&started);
    for (int i = 0; i < 20; i++) {
        free(guests[i]); // leave
        ((account *volatile *)guests)[i] = NULL;
    }
    member = calloc(1, sizeof *member); // member
    visit(first);
    return 0;
}
