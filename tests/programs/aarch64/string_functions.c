// Each commented line overflows a block, in a function that glibc builds from others.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

static volatile long kept;

// It has no terminator, but the byte after it is one.
static char *full(size_t size) { return memset(calloc(1, size), 'x', size); }

int main(void)
{
    char *text = "a text of more than twenty bytes";
    if (rawmemchr(text, 0) != text + 32)
        return 1;
    kept = (long)rawmemchr(full(20), 0);        // rawmemchr
    kept = (long)strlen(full(20));              // strlen
    strcat(strcpy(malloc(20), "a"), text);      // strcat
    strncat(strcpy(malloc(20), "a"), text, 19); // strncat
    strncpy(malloc(20), "a", 21);               // strncpy
    stpncpy(malloc(20), text, 21);              // stpncpy
    mempcpy(malloc(20), text, 21);              // mempcpy
    kept = (long)strcspn(full(20), "a");        // strcspn
    kept = (long)strstr(full(20), "absent");    // strstr
    wcscpy(malloc(20), L"wider");               // wcscpy
    wcsncpy(malloc(20), L"wider", 6);           // wcsncpy
    char *large = malloc(1000);
    memmove(large + 1, large, 1000); // memmove
    memmove(large, large + 1, 999);
    memset(large, 0, 1001);                            // memset
    fread(malloc(20), 1, 21, fmemopen(text, 32, "r")); // libc's own memcpy
}
