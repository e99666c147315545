// One statement uses an element that was erased by another thread, and one a block that has moved.
#include <cstdlib>
#include <functional>
#include <memory>
#include <pthread.h>
#include <semaphore.h>
#include <string>
#include <thread>
#include <vector>

struct Widget {
    virtual ~Widget() {}
    std::string title = "a title that is too long to be kept in the string itself";
    int clicks = 0;
};

std::vector<std::unique_ptr<Widget>> widgets;
Widget *second;
const char *title;
char *first_text, *texts[2], *from_arena;
sem_t named;

void *checked(size_t size)
{
    void *block = malloc(size); // wrapper
    if (!block)
        abort();
    return block;
}

char *arena_string(int length) { return (char *)checked(2 * length + 1); }

void *reap(void *)
{
    sem_wait(&named);
    widgets.erase(widgets.begin() + 1); // erase
    return nullptr;
}

void click()
{
    pthread_setname_np(pthread_self(), "<b>io\033[2J");
    std::function<void()> handler = [] {
        second->clicks += 2; // statement
    };
    handler();
}

extern "C" void ready() {}

int main()
{
    for (int i = 0; i < 3; i++)
        widgets.push_back(std::make_unique<Widget>()); // make
    second = widgets[1].get();
    title = second->title.c_str();
    pthread_t reaper;
    sem_init(&named, 0, 0);
    pthread_create(&reaper, nullptr, reap, nullptr); // start reaper
    pthread_setname_np(reaper, "reaper");
    sem_post(&named);
    pthread_join(reaper, nullptr);
    std::thread(click).join(); // start clicker

    first_text = texts[0] = (char *)checked(8); // first text
    texts[1] = (char *)checked(9);              // second text
    for (int i = 1; i >= 0; i--)
        texts[i] = (char *)realloc(texts[i], 700 + i);
    from_arena = arena_string(20); // arena
    *first_text = 1;
    ready();
}
