// Needs its code as it was linked: it compares a function with the file, or with an argument, runs
// a copy of it.
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

extern const char __ehdr_start[], __start_vault[], __stop_vault[];

__attribute__((noipa, section("vault"))) static long add(const long *pair)
{
    return pair[0] + pair[1];
}

static void compare_with_file(size_t size)
{
    char *stored = malloc(size);
    pread(open("/proc/self/exe", O_RDONLY), stored, size, __start_vault - __ehdr_start);
    if (memcmp(stored, __start_vault, size))
        abort();
    free(stored);
}

int main(int count, char **arguments)
{
    (void)arguments;
    size_t size = __stop_vault - __start_vault;
    long (*function)(const long *) = add;
    if (count > 1) {
        int anything = PROT_READ | PROT_WRITE | PROT_EXEC;
        void *copy = mmap((void *)0x20000000, size, anything, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        function = memcpy(copy, __start_vault, size);
    } else {
        compare_with_file(size);
    }
    long *pair = calloc(2, sizeof *pair);
    pair[1] = 42;
    printf("%ld\n", function(pair));
    return 0;
}
