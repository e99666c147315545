// Holds `target` where a name is easy to get wrong, loses blocks that have no sibling, and stops in
// `ready`. A comment's `=` is a sure name, `?` a guessed one, and `!` the type of a lost block.
#include <adi.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <cstring>
#include <forward_list>
#include <list>
#include <map>
#include <memory>
#include <string>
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
struct Bits {
    unsigned low : 3;
    int whole;
    bool operator<(Bits other) const { return low < other.low; }
};
struct Left {
    Item *item, *own;
};
struct Right {
    Item *item;
};
struct Both : Left, Right {
    Item *item;
};
struct Wrapper {
    Link link;
};
struct Counted {
    int uses, flags;
    double weight;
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
std::map<Bits, Item *> by_bits;
std::map<double, Item *> by_double;
std::map<float, Item *> by_float;
std::map<std::array<char, 4>, Item *> by_bytes;
std::map<std::string, Item *> hostile;
std::multimap<std::string, Item *> long_keys;
Both *both;
Link *wrapped;
Wrapper **wrapper;
int *uses;
long *first_word;
struct Watched {
    std::vector<std::weak_ptr<Item>> watchers;
    std::unique_ptr<std::map<int, std::shared_ptr<Item>>> owners;
    std::map<int, Item> by_value;
} watched;
Item *owned, *in_node;
long hidden; // the address of a lost block, negated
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

static void confuse(Item *it)
{
    by_bits[{1, 7}] = it;                               // = by_bits.values()[0]
    by_double[0.3] = it;                                // = by_double[0.3]
    by_double[0.1 + 0.2] = it;                          // = by_double[0.30000000000000004]
    by_float[16777218.f] = it;                          // = by_float[16777218]
    by_bytes[{0, 'a', 0, 0}] = it;                      // = by_bytes["\000a"]
    hostile["\x1b[2J\u009b\xff"] = it;                  // = hostile["\033[2J\302\233\377"]
    long_keys.emplace(std::string(200, 'k') + "1", it); // = long_keys.values()[0]
    long_keys.emplace(std::string(200, 'k') + "2", it); // = long_keys.values()[1]

    both = new Both;
    both->Left::item = both->own = it;   // = both->Left::item = both->own
    both->Right::item = both->item = it; // = both->Right::item = both->item

    wrapper = new Wrapper *(new Wrapper());
    wrapped = &(*wrapper)->link;
    Counted *counted = static_cast<Counted *>(calloc(1, sizeof(Counted)));
    uses = &counted->uses;
    first_word = &(new Label())->x - 1;

    watched.owners.reset(new std::map<int, std::shared_ptr<Item>>{{3, std::make_shared<Item>()}});
    watched.watchers.push_back(watched.owners->at(3));
    owned = watched.owners->at(3).get();
    in_node = &watched.by_value[8];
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
    hidden = -reinterpret_cast<long>(numbers);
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
    confuse(target);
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
