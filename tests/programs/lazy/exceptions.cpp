// Enters cold parts, landing pads and a switch's cases, each long after its function's first call.
#include <cstdio>
#include <memory>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#define NOINLINE __attribute__((noinline))

struct Counter {
    std::vector<long> &counts;
    int index;
    NOINLINE ~Counter() { counts[index]++; }
};

[[gnu::cold]] NOINLINE static void complain(std::vector<long> &counts) { counts[0] += 7; }

template <int N> NOINLINE long descend(std::vector<long> &counts, int choice)
{
    Counter counter{counts, N % 8};
    auto name = std::make_unique<std::string>(40, 'a' + N);
    switch (choice - N) {
    case 0:
        throw std::runtime_error(*name);
    case 1:
        complain(counts);
        return counts[1] + (*name)[N];
    case 2:
        return counts[2] * 3;
    case 3:
        return counts[3] ^ 5;
    case 4:
        counts[4] -= N;
        break;
    case 5:
        counts[5] += N;
    }
    if constexpr (N > 0) {
        try {
            return descend<N - 1>(counts, choice % 2 ? choice - 6 : choice) + 1;
        } catch (const std::logic_error &) {
            return -1;
        }
    }
    return 0;
}

static long total()
{
    std::vector<long> counts(8);
    long sum = 0;
    for (int choice = 60; choice >= 0; choice--) {
        try {
            sum = sum * 3 % 1000003 + descend<12>(counts, choice);
        } catch (const std::exception &error) {
            sum += error.what()[0];
        }
    }
    return sum + counts[0];
}

NOINLINE static long overflow_in_handler(std::vector<long> &counts)
{
    try {
        return descend<2>(counts, 2);
    } catch (const std::runtime_error &) {
        return counts.data()[counts.size()]; // the error
    }
}

int main()
{
    long sums[3];
    std::vector<std::thread> threads;
    for (long &sum : sums)
        threads.emplace_back([&sum] { sum = total(); });
    for (auto &thread : threads)
        thread.join();
    std::printf("%ld %ld %ld\n", sums[0], sums[1], sums[2]);
    std::vector<long> counts(8);
    [[maybe_unused]] volatile long kept = overflow_in_handler(counts);
}
