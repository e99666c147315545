// Holds `target` where a name is easy to get wrong, loses blocks that have no sibling, and stops in
// `ready`. A comment's `=` is a sure name, `?` a guessed one, and `!` the type of a lost block.
#include <adi.h>
#include <unistd.h>

#include <cstdlib>
#include <cstring>
#include <forward_list>
#include <list>
#include <map>
#include <memory>
#include <thread>
#include <vector>

struct Item {
    long id;
};
struct Link {
    Link *next;
    Item *item;
};
struct Label {
    char *text;
    long x, y;
};
struct Table {
    std::vector<short> widths;
};
namespace own
{
template <class T> struct vector {
    T *data;
    T _M_last;
};
} // namespace own

Item *target; // = target
std::list<Item *> ring;
std::forward_list<Item *> circle;
std::map<int, Item *> tree;
std::vector<Item *> overlong, wild;
own::vector<Item *> lookalike;
std::shared_ptr<void> erased;
std::weak_ptr<Link> expired;
Link *pooled, *beside, *chain;
void *volatile sink;

extern "C" __attribute__((noinline)) void ready() { asm volatile("" ::: "memory"); }

template <class T> static void **words(T &object) { return reinterpret_cast<void **>(&object); }

static void damage(Item *it, void *on_stack)
{
    ring = {nullptr, it, nullptr}; // ? ring[1]
    words(ring.back())[-2] = words(ring.back()) - 2;
    circle = {it, nullptr}; // ? circle[0]
    words(*++circle.begin())[-1] = words(circle.front()) - 1;
    tree = {{1, it}, {2, nullptr}, {3, nullptr}}; // ? tree[1]
    words(*tree.rbegin())[-1] = words(*tree.find(2)) - 4;
    overlong = {nullptr, it}; // ? overlong[1]
    words(overlong)[1] = overlong.data() + (1 << 30);
    words(wild)[0] = &lookalike;
    words(wild)[1] = on_stack;
}

static Label *new_label()
{
    Label *label = static_cast<Label *>(calloc(1, sizeof *label));
    label->text = strdup("as long as a Label is..");
    return label;
}

static void lose()
{
    auto table = new Table;                                    // ! Table
    table->widths.resize(12);                                  // ! std::vector<short> storage
    int *numbers = static_cast<int *>(calloc(6, sizeof(int))); // ! int[]
    sink = numbers;
    free(new_label()); // ! unknown
    sink = nullptr;
}

static void scrub()
{
    char bytes[8192] = {};
    asm volatile("" : : "r"(bytes) : "memory");
}

int main()
{
    int started[2];
    target = new Item();
    damage(target, __builtin_frame_address(0));
    lookalike.data = new Item *[2] { nullptr, target };      // = lookalike.data[1]
    lookalike._M_last = target;                              // = lookalike._M_last
    erased = std::make_shared<Link>(Link{nullptr, target});  // = ((Link *)erased.get())->item
    expired = std::make_shared<Link>(Link{nullptr, target}); // ~ expired

    char *pool = static_cast<char *>(aligned_alloc(64, 4096));
    pooled = static_cast<Link *>(adi_mark_malloc(pool, sizeof(Link)));
    beside = static_cast<Link *>(adi_mark_malloc(pool + 64, sizeof(Link)));
    *pooled = {nullptr, target}; // = pooled->item
    *beside = {};

    for (int i = 0; i < 100; i++)
        chain = new Link{chain, i ? nullptr : target}; // = chain->next{99}->item

    if (pipe(started))
        return 1;
    std::thread([&] {
        std::map<int, Item *> mine;
        mine[4] = target; // = mine[4]
        if (write(started[1], "", 1) == 1)
            pause();
    }).detach();
    char byte;
    if (read(started[0], &byte, 1) != 1)
        return 1;
    lose();
    scrub();
    ready();
    _exit(0);
}
