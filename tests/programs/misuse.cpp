// Mismatched releases, overlapping copies and bad questions to malloc. A comment names each error,
// and nothing else may be reported. Build it with -fno-builtin -fsized-deallocation.
#include "case.h"
#include <malloc.h>
#include <memory>
#include <memory_resource>
#include <new>
#include <vector>
#include <wchar.h>

struct Base { int kind = 0; };
struct Other { long id = 0; };
struct Derived : Base, Other { double corners[12] = {}; };
struct Virtual { virtual ~Virtual() {} };
struct alignas(128) Tile : Virtual { char pixels[300]; };
struct Handle { int descriptor = -1; ~Handle() { sink(0); } };
struct alignas(64) Line { ~Line() { sink(0); } };

static NOINLINE void releases()
{
    using std::align_val_t;
    delete opaque(static_cast<Base *>(new Derived));                    // first base
    delete opaque(static_cast<Other *>(new Derived));                   // second base
    operator delete[](operator new[](40), 41);                          // array size
    operator delete(operator new(512, align_val_t{128}));               // no alignment
    operator delete(operator new(512), align_val_t{16});                // an alignment
    operator delete(operator new(64, align_val_t{32}), 64, align_val_t{64}); // other alignment
    delete opaque(new Handle[opaque(6)]);                               // counted
    free(opaque(new Line[opaque(2)]));                                  // counted and aligned
    free(opaque(new Line[opaque(0)]));                                  // counted and empty
    free(opaque(new long[4]{5}) + 1);                                   // no count
    sink(0);
}

static NOINLINE void lawful_releases()
{
    delete opaque(static_cast<Virtual *>(new Tile));
    delete[] opaque(new Line[opaque(3)]);
    delete[] opaque(new (std::nothrow) Handle[opaque(0)]);
    operator delete(operator new(0), (size_t)0);
    operator delete(operator new(1 << 20, std::align_val_t{8192}), 1 << 20, std::align_val_t{8192});
    free(realloc(opaque(aligned_alloc(64, 6400)), 6336));
    free(opaque(memalign(48, 10)));
    std::pmr::vector<Tile> tiles(5);
    std::vector<std::shared_ptr<Tile>> shared(3, std::make_shared<Tile>());
}

static NOINLINE void copies(char *text)
{
    wchar_t wide[8] = L"abcde";
    strcpy(text, "0123456789");
    memcpy(text, text + 4, 5);      // memcpy
    mempcpy(text + 4, text, 5);     // mempcpy
    strcpy(text, text + 1);         // strcpy
    strncpy(text, text + 6, 7);     // strncpy
    strcpy(text, "0123456789");
    strncat(text, text + 8, 2);     // strncat
    wcscpy(wide, wide + 1);         // wcscpy
    sink(0);
}

static NOINLINE void lawful_copies(char *text)
{
    memcpy(text, text, 32);
    memcpy(text, text + 8, 8);
    memcpy(text + 8, text, 8);
    memcpy(text + 1, text, 0);
    memmove(text + 1, text, 31);
    bcopy(text + 1, text, 31);
    wmemmove((wchar_t *)text + 1, (wchar_t *)text, 4);
    strcpy(text, "abc");
    strcpy(text + 4, text);
    strncpy(text + 4, text, 20);
    strncpy(text + 2, text, 2);
    strcpy(text + 16, "de");
    strcat(text, text + 16);
    strncat(text, text + 1, 0);
}

static NOINLINE void questions()
{
    char *block = opaque((char *)malloc(90));
    require(malloc_usable_size(block) == 90 && malloc_usable_size(opaque((void *)NULL)) == 0);
    sink(malloc_usable_size(block + 8)); // interior
    sink(malloc_usable_size(&block));    // local
    free(opaque(block));
    sink(malloc_usable_size(block)); // freed
}

static NOINLINE void negative_sizes()
{
    for (int i = 0; i < 3; i++)
        require(!malloc(opaque(-8)));
    require(!calloc(opaque(-3), 4));
    require(!operator new(opaque(-5), std::nothrow));
    require(!realloc(NULL, opaque(1UL << 62)));
}

int main()
{
    alignas(wchar_t) char local[32];
    char *block = opaque((char *)malloc(32));
    lawful_releases();
    lawful_copies(local);
    lawful_copies(block);
    releases();
    copies(local);
    copies(block);
    questions();
    negative_sizes();
    free(block);
}
