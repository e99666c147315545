// Parses /proc/self/maps.
#include <fcntl.h>

#include "base/proc_maps.h"
#include "base/system.h"

bool each_mapping(bool (*visit)(const struct mapping *mapping, void *context), void *context)
{
    static char text[LEAST_PAGE];
    long file = sys(openat, AT_FDCWD, "/proc/self/maps", O_RDONLY | O_CLOEXEC);
    if (failed(file))
        return false;
    struct mapping line = {0};
    u64 tail = 0; // the line's last eight characters
    u32 field = 0;
    bool done = false;
    for (long size; !done && (size = sys(read, file, text, sizeof text)) > 0;) {
        for (const char *c = text; c < text + size && !done; tail = tail >> 8 | (u64)*c++ << 56) {
            u64 *number = field == 0 ? &line.start : &line.end;
            if (*c == '\n') {
                line.is_stack = same_bytes(&tail, " [stack]", sizeof tail);
                done = visit(&line, context);
                line = (struct mapping){0};
                field = 0;
            } else if (*c == ' ' || (*c == '-' && !field)) {
                field++;
            } else if (field < 2) {
                *number = *number << 4 | hex_digit(*c);
            } else if (field == 2) {
                line.protection |= *c == 'r' ? PROT_READ : *c == 'w' ? PROT_WRITE : 0;
                line.protection |= *c == 'x' ? PROT_EXEC : 0;
                line.shared |= *c == 's';
            }
        }
    }
    sys(close, file);
    return true;
}
