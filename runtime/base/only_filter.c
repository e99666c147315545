// Decides whether this program is one that --only names, and whether another is to be skipped.
#include <fcntl.h>

#include "base/only_filter.h"
#include "base/state.h"

// Past the element of the pattern that takes `letter`, or NULL if it does not.
static const char *take(const char *pattern, u8 letter)
{
    if (*pattern == '[') {
        bool negated = pattern[1] == '!', listed = false;
        const u8 *first = (const u8 *)pattern + 1 + negated, *at = first;
        for (; *at && *at != '\n' && (*at != ']' || at == first); at++) {
            u8 low = *at;
            if (at[1] == '-' && at[2] && at[2] != ']')
                at += 2;
            listed |= low <= letter && letter <= *at;
        }
        if (*at == ']')
            return listed != negated ? (const char *)at + 1 : NULL;
    }
    return *pattern != '\n' && (*pattern == '?' || (u8)*pattern == letter) ? pattern + 1 : NULL;
}

static bool matches(const char *pattern, const char *text)
{
    const char *after_star = NULL, *retry = NULL, *next;
    while (*text) {
        if (*pattern == '*')
            after_star = ++pattern, retry = text;
        else if ((next = take(pattern, *text)))
            pattern = next, text++;
        else if (after_star)
            pattern = after_star, text = ++retry;
        else
            return false;
    }
    while (*pattern == '*')
        pattern++;
    return *pattern == '\n';
}

static bool is_named(const char *path)
{
    const char *name = path;
    for (const char *at = path; *at; at++)
        if (*at == '/')
            name = at + 1;
    for (const char *pattern = only_programs, *end; *pattern; pattern = end + (*end != 0)) {
        bool has_slash = false;
        for (end = pattern; *end && *end != '\n'; end++)
            has_slash |= *end == '/';
        if (*end && matches(pattern, has_slash ? path : name))
            return true;
    }
    return false;
}

bool is_chosen(const char *executed)
{
    if (!*only_programs || (executed && is_named(executed)))
        return true;
    char path[PATH_SIZE];
    long length = sys(readlinkat, AT_FDCWD, "/proc/self/exe", path, sizeof path - 1);
    path[failed(length) ? 0 : length] = '\0';
    return is_named(path);
}

bool is_skipped(u8 kind, const char *text)
{
    for (const char *line = skipped_programs; *line; line++) {
        if (*line == kind && matches(line + 1, text))
            return true;
        while (line[1] && *line != '\n')
            line++;
    }
    return false;
}
