// Loads unwritten bytes in many ways, and uses none.
#include <algorithm>
#include <emmintrin.h>
#include <fcntl.h>
#include <map>
#include <optional>
#include <string>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <thread>
#include <unistd.h>
#include <variant>
#include <vector>

#include "case.h"

#define fresh(type, count) opaque((type *)malloc((count) * sizeof(type)))

struct Bits {
    unsigned mode : 3, spare : 6, count : 11, ready : 1;
};

static void single_bits()
{
    for (int bit = 0; bit < 64; bit++) {
        uint64_t *words = fresh(uint64_t, 2);
        words[0] |= 1UL << bit;
        words[1] &= ~(1UL << bit);
        require(*opaque(words) & 1UL << bit && *opaque(words) && !(words[1] & 1UL << bit));
        Bits *bits = fresh(Bits, 1);
        bits->count = opaque(bit);
        opaque(bits)->count++;
        require(opaque(bits)->count == bit + 1U);
        free(words);
        free(bits);
    }
}

// Half of these stores leave the word as it was, and each look-ahead foresees the same ones.
static void bits_one_by_one()
{
    for (int round = 0; round < 4; round++) {
        std::vector<bool> bits;
        for (int i = 0; i < 64; i++) {
            bits.push_back(opaque(i >> round & 1));
            require(bits.back() == (i >> round & 1));
        }
    }
}

static void bits_merged_by_xor()
{
    unsigned *word = fresh(unsigned, 1), change;
    __asm__("mov %1, %0; xor $5, %0; and $7, %0; xor %0, %1" : "=&r"(change), "+m"(*word));
    require((*opaque(word) & 7) == 5);
    free(word);
}

static void discarded_values()
{
    int *point = fresh(int, 4);
    point[0] = 1, point[1] = 2, point[2] = 3;
    __m128i lanes = _mm_loadu_si128((__m128i *)opaque(point));
    _mm_storeu_si128((__m128i *)point, _mm_add_epi32(lanes, lanes));
    require(opaque(point)[0] + point[1] + point[2] == 12);
    require((uint32_t)opaque(*(uint64_t *)(point + 2)) == 6);

    // `is_set && value > 3`, with the value tested first.
    int is_set = opaque(0), chosen = 0;
    __asm__("cmpl $3, %1; jle 1f; test %2, %2; je 1f; inc %0; 1:"
            : "+r"(chosen)
            : "m"(point[3]), "r"(is_set));
    require(!chosen);
    free(point);
}

static void every_value()
{
    int ends[2];
    require(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    for (int value = 0; value < 256; value++) {
        unsigned char sent = value, *got = fresh(unsigned char, 64);
        iovec part = {got + 16, 8};
        got[40 + value % 8] = value;
        memset(got + 56, value, opaque(8));
        for (int i = 0; i < 3; i++)
            require(write(ends[0], &sent, 1) == 1);
        require(read(ends[1], got, 1) == 1 && recv(ends[1], got + 8, 1, 0) == 1);
        require(readv(ends[1], &part, 1) == 1);
        for (int at : {0, 8, 16, 40 + value % 8, 56, 63})
            require(opaque(got)[at] == value);
        free(got);
    }
}

static void large_blocks()
{
    enum { SIZE = 4 << 20 };
    char *zeros = opaque((char *)calloc(1, SIZE)), *block = fresh(char, SIZE);
    zeros = (char *)realloc(zeros, 2 * SIZE);
    require(!opaque(zeros)[SIZE - 1] && !zeros[SIZE / 2]);
    memset(block + 300000, 0, opaque(500000));
    memcpy(block + 1000001, zeros, opaque(200000));
    require(read(open("/dev/zero", O_RDONLY), block + 2000000, 100000) == 100000);
    char *pages = (char *)((uintptr_t)block + 3000000 & -4096);
    require(!madvise(pages, 8192, MADV_DONTNEED));
    for (int at : {300000, 555555, 799999, 1000001, 1200000, 2000000, 2099999})
        require(!opaque(block)[at]);
    require(!pages[5000]);
    free(zeros);
    free(block);
}

static void texts()
{
    char *text = fresh(char, 16);
    strcpy(text, opaque(&"abc"[0]));
    for (size_t size = 32; size <= 1 << 21; size *= 4) {
        text = (char *)realloc(opaque(text), size);
        memmove(text + 1, text, opaque(size / 4));
        text[0] = '>';
    }
    require(strlen(text) == 12 && memchr(text, 'c', 1000) && strncmp(text, ">>", opaque(2)) == 0);
    require(memcmp(text, opaque(&"another text, and longer"[0]), opaque(24)));
    free(text);
}

struct Row {
    std::string name;
    std::optional<int> limit;
    std::variant<char, double> cell;
};

static void containers()
{
    std::vector<Row> rows;
    std::vector<bool> odd;
    std::map<int, Row> index;
    for (int i = 0; i < 100; i++) {
        rows.push_back({std::string(i % 5, 'x'), std::nullopt, 'c'});
        if (i % 2)
            rows.back().limit = i;
        odd.push_back(i % 2);
        index[i] = rows.back();
    }
    std::sort(rows.begin(), rows.end(), [](auto &a, auto &b) { return a.limit < b.limit; });
    long sum = 0;
    for (int i = 0; i < 100; i++)
        sum += rows[i].limit.value_or(0) + odd[i] + (index[i].name == "xx") + (rows[i].limit > 90);
    require(sum == 2500 + 50 + 20 + 5);
}

int main()
{
    bits_one_by_one();
    single_bits();
    bits_merged_by_xor();
    discarded_values();
    every_value();
    large_blocks();
    texts();
    std::thread other(containers);
    containers();
    other.join();
    return 0;
}
