#include <map>
#include <string>
#include <vector>
namespace shop {
namespace {
struct Till {
    __attribute__((always_inline)) void ring(int n) {
        __asm__ volatile(".globl marker\nmarker: nop" : : "r"(n));
    }
};
}
template <class T> struct Cart {
    __attribute__((noinline)) T total(T n) {
        Till().ring(n);
        return n;
    }
};
}
int main(int argc, char **argv) {
    std::map<std::string, std::vector<int>> index;
    auto add = [&](int i) { index[argv[i]].push_back(i); };
    for (int i = 0; i < argc; i++) add(i);
    return shop::Cart<long>().total(index.size()) + 1;
}
