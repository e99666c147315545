// A server drops a client that has only just connected.
#include <stdio.h>
#include <stdlib.h>

struct client {
    int id, timed_out;
};

struct timer {
    struct timer *next;
    struct client *client;
};

static struct {
    struct client *clients[20], *slowest;
    struct timer *timers;
} server;

static void accept_client(int seat, int id)
{
    server.clients[seat] = calloc(1, sizeof(struct client));
    server.clients[seat]->id = id;
}

static void start_timer(struct client *client)
{
    struct timer *timer = malloc(sizeof *timer);
    *timer = (struct timer){server.timers, client};
    server.timers = timer;
}

static void close_client(int seat)
{
    free(server.clients[seat]);
    server.clients[seat] = NULL;
}

static void fire_timers(void)
{
    for (struct timer *timer = server.timers; timer; timer = timer->next)
        timer->client->timed_out = 1;
}

int main(void)
{
    for (int seat = 0; seat < 20; seat++)
        accept_client(seat, seat);
    server.slowest = server.clients[0];
    start_timer(server.slowest);
    for (int seat = 0; seat < 20; seat++)
        close_client(seat);

    accept_client(0, 100);
    fire_timers();
    if (server.clients[0]->timed_out)
        printf("client %d timed out\n", server.clients[0]->id);
    return 0;
}
