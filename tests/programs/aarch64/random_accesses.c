// Runs random loads and stores next to pages that fault, and compares that with what the runtime's
// decoder says they touch. Prints each disagreement, and then how many instructions were compared.
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "arch/aarch64/accesses.h"
#include "arch/aarch64/cpu.h"

#define ARENA 0x10000000UL // low enough for the gathers whose addresses have 32 bits
#define ARENA_SIZE MIB
#define MIDDLE (ARENA + ARENA_SIZE / 2)
#define LONGEST 256

// Where the instruction finds its address: in x1, or in z1's elements of either size.
enum place { IN_X1, IN_DOUBLEWORDS, IN_WORDS, PLACE_COUNT };

static u64 registers[REGISTERS], length;
static u8 vectors[34 * LONGEST], first_vector[LONGEST];
static u32 *code;
static sigjmp_buf escape;

void run_with(const u64 *registers, const u8 *vectors, const u32 *code);
__asm__("run_with: mov x30, x2\n"
        "addvl x3, x1, #16; addvl x3, x3, #16\n"
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n ldr p\\n, [x3, #\\n, mul vl]\n .endr\n"
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,"
        "30,31\n ldr z\\n, [x1, #\\n, mul vl]\n .endr\n"
        ".irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,0\n"
        "ldr x\\n, [x0, #8 * \\n]\n .endr\n"
        "setffr; br x30");

static void on_signal(int number) { siglongjmp(escape, number); }

// SIGTRAP if it completes.
static int outcome(void)
{
    int number = sigsetjmp(escape, 0);
    if (!number)
        run_with(registers, vectors, code);
    return number;
}

static void put_address(enum place place, u64 address)
{
    registers[1] = place == IN_X1 ? address : 0;
    memcpy(vectors + length, first_vector, length);
    for (u64 at = 0; place != IN_X1 && at < length; at += place == IN_WORDS ? 4 : 8)
        *(u32 *)(vectors + length + at) += address;
}

struct extent {
    u64 start, end;
    bool writes;
};

static bool widen(const struct operand *operand, void *context)
{
    struct extent *extent = context;
    *extent = (struct extent){min(extent->start, operand->address),
                              max(extent->end, operand->address + operand->size), operand->writes};
    return false;
}

static struct extent predicted(void)
{
    struct extent extent = {.start = -1UL};
    each_operand(*code, &(struct machine_state){registers, vectors, length}, widen, &extent);
    return extent;
}

// Offsets are small, and those of 64 bits have an upper half of 0.
static void choose_registers(void)
{
    for (u32 i = 0; i < REGISTERS; i++)
        registers[i] = random() % 64;
    memset(vectors, 0, sizeof vectors);
    for (u64 at = 0; at < 32 * length; at += 8)
        vectors[at] = random() % 64;
    for (u64 at = 32 * length, density = random() % 4; at < 34 * length; at++)
        vectors[at] = density ? random() & (density > 1 ? -1 : random() & random()) : 0;
    memcpy(first_vector, vectors + length, length);
}

// Not those that name the pc or x30, that deal in tags or signed pointers, that may do nothing, or
// whose address is in another field.
static bool is_comparable(u32 word)
{
    bool is_access = (word & 0x0a000000) == 0x08000000 || (is_sve(word) && word >> 31);
    return is_access && !names_own_address(word) && field(word, 16, 5) != LINK_REGISTER &&
           field(word, 16, 5) != 1 && word >> 24 != 0xd9 && (word & 0xff200400) != 0xf8200400 &&
           !(is_exclusive(word) && !is_exclusive_load(word)) && (word & 0xfb200c00) != 0x19000400;
}

static void expect(bool holds, const char *otherwise)
{
    if (!holds)
        printf("%08x: %s\n", *code, otherwise);
}

static int outcome_at(enum place place, u64 address)
{
    put_address(place, address);
    return outcome();
}

// Some instructions need their address aligned, and cannot then be a single byte outside.
static bool faults_beyond(enum place place, u64 address, long direction, u64 size)
{
    int number = outcome_at(place, address + direction);
    return (number == SIGBUS ? outcome_at(place, address + direction * size) : number) == SIGSEGV;
}

static bool compare(void)
{
    for (enum place place = IN_X1; place < PLACE_COUNT; place++) {
        put_address(place, MIDDLE);
        struct extent extent = predicted();
        if (!extent.end) {
            expect(outcome_at(place, ARENA / 2) != SIGSEGV, "it accesses memory");
            return true;
        }
        if (extent.start < ARENA || extent.end > ARENA + ARENA_SIZE)
            continue;
        u64 lowest = MIDDLE - (extent.start - ARENA), size = extent.end - extent.start;
        u64 highest = MIDDLE + (ARENA + ARENA_SIZE - extent.end);
        expect(outcome_at(place, lowest) == SIGTRAP, "it starts earlier");
        expect(outcome_at(place, highest) == SIGTRAP, "it ends later");
        expect(faults_beyond(place, lowest, -1, size), "it starts later");
        expect(faults_beyond(place, highest, 1, size), "it ends earlier");
        mprotect((void *)ARENA, ARENA_SIZE, PROT_READ);
        expect(is_exclusive(*code) || (outcome_at(place, lowest) == SIGSEGV) == extent.writes,
               extent.writes ? "it only reads" : "it writes");
        mprotect((void *)ARENA, ARENA_SIZE, PROT_READ | PROT_WRITE);
        return true;
    }
    return false;
}

int main(int argc, char **argv)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS, compared = 0;
    mmap((void *)ARENA, ARENA_SIZE, PROT_READ | PROT_WRITE, flags | MAP_FIXED, -1, 0);
    code = mmap(NULL, 8, PROT_READ | PROT_WRITE | PROT_EXEC, flags, -1, 0);
    __asm__("rdvl %0, #1" : "=r"(length));
    for (const int *each = (int[]){SIGSEGV, SIGBUS, SIGILL, SIGTRAP, 0}; *each; each++)
        sigaction(*each, &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_NODEFER},
                  NULL);
    srandom(length);
    for (int wanted = argc > 1 ? atoi(argv[1]) : 0; compared < wanted;) {
        code[0] = with_field(random() << 16 ^ random(), 5, 5, 1);
        if (!is_comparable(code[0]))
            continue;
        code[1] = 0xd4200000; // brk
        __builtin___clear_cache((char *)code, (char *)(code + 2));
        choose_registers();
        if (outcome_at(IN_X1, MIDDLE) != SIGILL)
            compared += compare();
    }
    printf("%d compared\n", compared);
}
