// Overwrites the entries of hooked.c's functions in every way that mocking libraries do, each way
// in a process of its own, and prints what calls give with the hook and after it is removed.
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

typedef int function(int *);
extern function *const ways[4][3];
enum { MOVABLE = 3, MOVABLE_SIZE = 14 };
enum writer { LEFT_WRITABLE, PROTECTED_AGAIN, PWRITE, SEEK_AND_WRITE, WRITERS };

static function *trampoline;

static int fake(int *p) { return trampoline ? 1000 + trampoline(p) : 42; }

static void protect(void *code, int more)
{
    uintptr_t start = (uintptr_t)code & -4096;
    if (mprotect((void *)start, (uintptr_t)code + 16 - start, PROT_READ | PROT_EXEC | more))
        exit(3);
}

static void write_code(enum writer writer, void *code, const void *bytes, int size)
{
    if (writer == LEFT_WRITABLE || writer == PROTECTED_AGAIN) {
        if (writer == PROTECTED_AGAIN)
            protect(code, PROT_WRITE);
        memcpy(code, bytes, size);
        if (writer == PROTECTED_AGAIN)
            protect(code, 0);
        return;
    }
    int memory = open("/proc/self/mem", O_RDWR);
    if (writer == SEEK_AND_WRITE)
        lseek(memory, (off_t)code, SEEK_SET);
    long written =
        writer == PWRITE ? pwrite(memory, bytes, size, (off_t)code) : write(memory, bytes, size);
    if (written != size)
        exit(4);
    close(memory);
}

// Gives false if the target is out of reach.
static int make_jump(unsigned char *jump, int size, void *from, void *to)
{
    long distance = (char *)to - ((char *)from + 5);
    if (size == 5) {
        jump[0] = 0xe9; // jmp rel32
        memcpy(jump + 1, &distance, 4);
        return distance == (int)distance;
    }
    if (size == 12) {
        memcpy(jump, "\x48\xb8........\xff\xe0", 12); // movabs rax, to; jmp rax
        memcpy(jump + 2, &to, 8);
    } else {
        memcpy(jump, "\xff\x25\0\0\0\0", 6); // jmp [rip]
        memcpy(jump + 6, &to, 8);
    }
    return 1;
}

static void call_all(void)
{
    int *p = malloc(4 * sizeof *p);
    for (int target = 0; target < 4; target++) {
        for (int way = 0; way < 3; way++) {
            memcpy(p, (int[]){2, 3, 5, 7}, 4 * sizeof *p);
            printf(" %d", ways[target][way](p));
        }
    }
    free(p);
    puts("");
}

static void *idle(void *unused)
{
    for (;;)
        pause();
    return unused;
}

static void try(int target, int size, enum writer writer, int saves_first)
{
    void *entry = ways[target][0];
    unsigned char saved[16], jump[16];
    if (!make_jump(jump, size, entry, fake))
        make_jump(jump, size, entry, ways[(target + 1) % 4][0]);
    if (size == 12)
        pthread_create(&(pthread_t){0}, NULL, idle, NULL);
    for (int round = 0; round < 2; round++) {
        if (saves_first)
            memcpy(saved, entry, size);
        if (writer == PROTECTED_AGAIN || (writer == LEFT_WRITABLE && !round))
            protect(entry, PROT_WRITE);
        if (!saves_first)
            memcpy(saved, entry, size);
        if (target == MOVABLE && size == MOVABLE_SIZE && !saves_first && writer < PWRITE) {
            unsigned char *code =
                mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANON, -1, 0);
            memcpy(code, saved, size);
            make_jump(code + size, 14, NULL, (char *)entry + size);
            trampoline = (function *)code;
        }
        write_code(writer, entry, jump, size);
        call_all();
        write_code(writer, entry, saved, size);
        call_all();
    }
}

int main(void)
{
    for (int choice = 0; choice < 4 * 3 * WRITERS * 2; choice++) {
        int target = choice % 4, size = (int[]){5, 12, 14}[choice / 4 % 3];
        int writer = choice / 12 % WRITERS, saves_first = choice / 12 / WRITERS, status;
        printf("function %d, %d bytes, writer %d, saved first %d\n", target, size, writer,
               saves_first);
        fflush(stdout);
        if (!fork()) {
            try(target, size, writer, saves_first);
            exit(0);
        }
        wait(&status);
        printf("status %d\n", status);
    }
}
