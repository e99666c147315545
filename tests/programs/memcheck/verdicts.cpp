// Does what each argument names, for comparing adidbg-valgrind with Valgrind.
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <locale.h>
#include <pthread.h>
#include <pwd.h>
#include <sys/wait.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

struct Node {
    Node *next;
    char text[40];
};
struct Counted {
    int value;
    ~Counted() { value = 0; }
};
struct Left {
    virtual ~Left() {}
};
struct Right {
    virtual ~Right() {}
};
struct Both : Left, Right {
};

static void *volatile kept[8];
static volatile size_t twelve = 12;

extern "C" Node *make_tail() { return (Node *)calloc(1, sizeof(Node)); }

extern "C" void lose_list()
{
    Node *head = (Node *)malloc(sizeof(Node));
    head->next = make_tail();
}

static void keep_middle()
{
    Node *node = (Node *)calloc(1, 100);
    node->next = (Node *)calloc(1, 60);
    kept[0] = node->text + 12;
}

static void keep_starts()
{
    kept[1] = malloc(7);
    kept[2] = new Counted[3];
    kept[3] = static_cast<Right *>(new Both);
    kept[4] = fopen("/dev/null", "r");
}

// All that these allocate is the libraries' own.
static void use_libraries()
{
    pthread_t thread;
    pthread_create(
        &thread, nullptr, [](void *) -> void * { return nullptr; }, nullptr);
    pthread_join(thread, nullptr);
    setlocale(LC_ALL, "C.UTF-8");
    for (const char *name : {"A", "B", "C", "D", "E"})
        setenv(name, name, 1);
    time_t now = 0;
    std::cout << !getpwuid(0) << !localtime(&now) << std::endl;
}

static void make_errors()
{
    char *text = (char *)calloc(1, 10);
    for (int i = 0; i < 3; i++)
        text[10] = 1;
    write(1, text + 1, twelve);
    VALGRIND_CHECK_MEM_IS_ADDRESSABLE(text, twelve);
    free(text);
    kept[7] = (void *)(long)text[2];
    free(text);
}

static void overlap()
{
    char *text = (char *)calloc(1, 20);
    strcpy(text, "abcdef");
    strncpy(text, text + 1, twelve);
    free(text);
}

static void use_unwritten()
{
    unsigned char *bytes = (unsigned char *)malloc(16);
    static char table[256];
    if (bytes[0] == 1)
        kept[6] = nullptr;
    kept[6] = (void *)(long)table[bytes[4]];
    write(1, bytes + 8, 8);
    free(bytes);
}

static void show_fills()
{
    unsigned char *small = (unsigned char *)malloc(8), *large = (unsigned char *)malloc(1 << 21);
    unsigned char *zeroed = (unsigned char *)calloc(1, 8), *array = new unsigned char[8];
    large = (unsigned char *)realloc(large, 1 << 22);
    printf("%x %x %x %x %x", small[7], array[7], zeroed[7], large[9], large[3 << 20]);
    free(small);
    printf(" %x\n", small[7]);
}

static void clear_stack()
{
    volatile char padding[8192];
    for (auto &each : padding)
        each = 0;
}

int main(int, char **words)
{
    while (*++words) {
        auto is = [&](const char *word) { return !strcmp(*words, word); };
        if (is("lost"))
            lose_list();
        if (is("middle"))
            keep_middle();
        if (is("kept"))
            keep_starts();
        if (is("libraries"))
            use_libraries();
        if (is("errors"))
            make_errors();
        if (is("overlap"))
            overlap();
        if (is("mismatch"))
            free(new int);
        if (is("unwritten"))
            use_unwritten();
        if (is("fills"))
            show_fills();
        if (is("pid"))
            printf("%d %d\n", getpid(), wait(nullptr)), fflush(stdout);
        if (is("pause"))
            pause();
        if (is("crash"))
            *(volatile int *)8 = 0;
        if (is("pipe"))
            popen(*++words, "w");
        if (is("system"))
            system(*++words);
        if (is("exec"))
            execv(words[1], words + 1);
    }
    clear_stack();
    return getenv("FAIL") ? 3 : 0;
}
