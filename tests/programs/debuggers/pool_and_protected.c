// Stops in `ready` with a live and a freed block of a pool, and a protected block.
#include <adi.h>
#include <stdlib.h>
char *kept, *gone, *shielded;
void ready(void) {}
static void carve(char *pool)
{
    kept = adi_mark_malloc(pool + 64, 100);
    gone = adi_mark_malloc(pool + 256, 100);
    adi_mark_free(gone, 100);
}
int main(void)
{
    carve(malloc(1024));
    adi_protect(shielded = malloc(10));
    ready();
}
