// Holds `target` through every container and smart pointer, and stops in `ready`. A comment that
// starts with `=` has the names that adidbg must give those pointers, and `~` those with a role.
#include <array>
#include <atomic>
#include <deque>
#include <forward_list>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <queue>
#include <set>
#include <stack>
#include <string>
#include <tuple>
#include <unordered_map>
#include <unordered_set>
#include <variant>
#include <vector>

struct Item {
    long id;
    char text[40];
};
struct Box {
    int number;
    Item *item;
};
struct Base {
    virtual ~Base() {}
    Item *common = nullptr;
};
struct Other {
    virtual ~Other() {}
    long padding = 0;
};
struct Derived : Other, Base {
    Item *own = nullptr;
};
struct Shared {
    Item *top = nullptr;
};
struct Diamond : virtual Shared {
    long left = 0;
};
struct Unordered {
    long a, b, c, d, e, f, g;
    bool operator<(const Unordered &other) const { return a < other.a; }
};
struct Cycle {
    std::shared_ptr<Cycle> other;
    std::vector<Item *> items;
};
enum class Side : char { left, right };

struct App {
    std::vector<Item *> vector, shrunk;
    std::deque<Box> deque;
    std::list<Item *> list;
    std::forward_list<Box> forward;
    std::map<std::string, Item *> by_name;
    std::map<Side, Box> by_side;
    std::map<std::pair<int, char>, Item *> by_pair;
    std::map<Unordered, Item *> by_struct;
    std::map<Item *, int> counts;
    std::multimap<int, Item *> multi;
    std::set<Item *> set;
    std::multiset<Item *> bag;
    std::unordered_map<long, Item *> by_id;
    std::unordered_multimap<std::string, Item *> by_tag;
    std::unordered_set<Item *> hashed;
    std::unordered_multiset<Item *> hashed_bag;
    std::array<Item *, 3> array{};
    std::pair<int, Item *> pair{};
    std::tuple<int, Item *, std::vector<Item *>> tuple;
    std::optional<Box> maybe, gone;
    std::variant<long, Item *, std::vector<Item *>> either, several;
    std::function<long()> small, large;
    std::stack<Item *> stack;
    std::priority_queue<Item *> heap;
    std::unique_ptr<Box> unique;
    std::unique_ptr<Box[]> row;
    std::unique_ptr<Box, void (*)(Box *)> custom{nullptr, nullptr};
    std::shared_ptr<Box> made, adopted;
    std::weak_ptr<Box> weak;
    std::shared_ptr<Base> base;
    std::unique_ptr<Diamond> diamond;
    std::unique_ptr<std::vector<Item *>> pointed;
    std::map<int, std::vector<std::unordered_map<std::string, std::shared_ptr<Box>>>> nested;
    std::atomic<Item *> atomic{};
    std::string title;
    void *context = nullptr;
};

App *app;
Item *target; // = target
std::queue<Item *> waiting;
thread_local std::vector<Item *> mine;

extern "C" __attribute__((noinline)) void ready() { asm volatile("" ::: "memory"); }

__attribute__((noinline)) static void fill(App &a, Item *it)
{
    Item *none = nullptr;
    a.vector = {none, it}; // = app->vector[1]
    a.shrunk = {none, it}; // ~ app->shrunk
    a.shrunk.pop_back();
    for (int i = 0; i < 700; i++)
        a.deque.push_back({i, i == 600 ? it : none});
    a.deque.erase(a.deque.begin(), a.deque.begin() + 300); // = app->deque[300].item
    a.list = {none, none, it};                             // = app->list[2]
    a.forward = {{0, none}, {1, it}};                      // = app->forward[1].item
    a.by_name = {{"a", none}, {"z", none}};
    a.by_name["title"] = it;                       // = app->by_name["title"]
    a.by_name["a \"long\" key, with a line\n"] = it; // = app->by_name["a \"long\" key, with a line\n"]
    a.by_side[Side::right].item = it;              // = app->by_side[right].item
    a.by_pair[{-1, 'x'}] = it;                     // = app->by_pair[{-1, 'x'}]
    a.by_struct[{}] = it;                          // = app->by_struct.values()[0]
    a.counts = {{none, 1}, {it, 2}};               // = app->counts.keys()[1]
    a.multi = {{7, it}, {7, it}, {6, none}};       // = app->multi[7] = app->multi[7]#2
    a.set = {none, it};                            // = app->set[1]
    a.bag = {it, it};                              // = app->bag[0] = app->bag[1]
    for (long id = 0; id < 50; id++)
        a.by_id[id] = id == 42 ? it : none; // = app->by_id[42]
    a.by_tag.emplace("tag", it);            // = app->by_tag["tag"]
    a.hashed.insert(it);                    // = app->hashed[0]
    a.hashed_bag.insert(it);                // = app->hashed_bag[0]
    a.array[2] = it;                        // = app->array[2]
    a.pair.second = it;                     // = app->pair.second
    a.tuple = {1, it, {it}};                // = std::get<1>(app->tuple) = std::get<2>(app->tuple)[0]
    a.maybe = Box{1, it};                   // = app->maybe.value().item
    a.gone = Box{1, it};                    // ~ app->gone
    asm volatile("" ::: "memory");
    a.gone.reset();
    a.either = it;                                               // = std::get<1>(app->either)
    a.several = std::vector<Item *>{it};                         // = std::get<2>(app->several)[0]
    a.small = [it] { return it->id; };                           // = app->small.it
    a.large = [s = std::string("x"), it] { return it->id + s[0]; }; // = app->large.it
    a.stack.push(it);                                            // = app->stack[0]
    a.heap.push(it);                                             // = app->heap[0]
    a.unique.reset(new Box{1, it});                              // = app->unique->item
    a.row.reset(new Box[3]{{}, {}, {2, it}});                    // = app->row[2].item
    a.custom = {new Box{1, it}, [](Box *box) { delete box; }};   // = app->custom->item
    a.made = std::make_shared<Box>(Box{1, it});                  // = app->made->item
    a.weak = a.made;
    a.adopted.reset(new Box{1, it}); // = app->adopted->item
    auto derived = std::make_shared<Derived>();
    derived->common = it; // = app->base->common
    derived->own = it;    // = ((Derived *)app->base.get())->own
    a.base = derived;
    a.diamond = std::make_unique<Diamond>();
    a.diamond->top = it;                              // = app->diamond->top
    a.pointed.reset(new std::vector<Item *>{none, it}); // = (*app->pointed)[1]
    a.nested[3].resize(2);
    a.nested[3][1]["deep"] = std::make_shared<Box>(Box{1, it}); // = app->nested[3][1]["deep"]->item
    a.atomic = it;                                              // = app->atomic
    a.title = "a title that is too long to be kept in place";
    a.context = new Item *[2]{none, it}; // = app->context->(+8)
    for (Item *each : {none, none, it})
        waiting.push(each);
    waiting.pop();      // = waiting[1]
    mine.push_back(it); // = mine[0]
}

__attribute__((noinline)) static void lose(Item *it)
{
    auto one = std::make_shared<Cycle>();
    one->other = std::make_shared<Cycle>();
    one->other->other = one;
    one->items.push_back(it); // = Cycle::items[0]
}

// Overwrites the copies that the calls above have left on the stack.
__attribute__((noinline)) static void scrub()
{
    char bytes[8192] = {};
    asm volatile("" : : "r"(bytes) : "memory");
}

int main()
{
    target = new Item();
    app = new App();
    fill(*app, target);
    lose(target);
    scrub();
    std::list<Item *> local{target}; // = local[0]
    ready();
    return local.size() - 1;
}
