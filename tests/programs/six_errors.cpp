// Makes six different errors, each in a function of its own.
#include <cstdlib>
#include <cstring>
#include <fcntl.h>
#include <thread>
#include <unistd.h>
#define APART __attribute__((noinline))
namespace shop {
static inline __attribute__((always_inline)) int peek(volatile int *p) { return p[4]; }
struct Cart { APART int total(int *p) { return peek(p); } };
APART void label(char *p, const char *text) { strcpy(p, text); }
APART void drop(int *p) { delete p; }
APART void twice(void *p) { free(p); free(p); }
APART void send(char *p, int n) { write(open("/dev/null", O_WRONLY), p, n); }
APART void late(volatile long *p) { p[0] = 1; }
}
int main(int argc, char **argv) {
    shop::Cart().total(new int[4]());
    shop::label((char *)malloc(5), "hello" + argc - 1);
    shop::drop(new int[2]);
    long *gone = (long *)malloc(8);
    shop::twice(gone);
    shop::send((char *)calloc(3, 1), argc + 8);
    std::thread(shop::late, gone).join();
}
