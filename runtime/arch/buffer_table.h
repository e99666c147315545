// The layout of the tables that say which memory each system call reads and writes.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

// An operand is an argument's number, which stands for all 64 bits of it, or one of these forms.
// The kernel ignores the bits outside an operand's type, and refuses a negative count.
#define FIELD(argument, offset) ((argument) | IS_FIELD | (offset) << 8) // behind that pointer
#define LONG(operand) ((operand) | IS_SIGNED)
#define UINT(operand) ((operand) | IS_32_BITS)
#define INT(operand) ((operand) | IS_32_BITS | IS_SIGNED)
#define USHORT(operand) ((operand) | IS_16_BITS)
enum { IS_FIELD = 8, IS_SIGNED = 16, IS_32_BITS = 32, IS_16_BITS = 64 };

static inline unsigned operand_argument(uint16_t operand) { return operand & 7; }
static inline unsigned operand_offset(uint16_t operand) { return operand >> 8; }
static inline unsigned operand_size(uint16_t operand)
{
    return operand & IS_16_BITS ? 2 : operand & IS_32_BITS ? 4 : 8;
}

enum shape {
    SHAPE_RANGE,    // `fixed` bytes, then `each` for every element
    SHAPE_TEXT,     // up to a NUL
    SHAPE_TEXTS,    // a NULL-terminated array of strings
    SHAPE_VECTORS,  // an array of iovec
    SHAPE_MESSAGE,  // a msghdr
    SHAPE_MESSAGES, // an array of mmsghdr
    SHAPE_IOCBS,    // an array of pointers to iocb
};

// What the state of the process, and not the arguments, may take off a buffer.
enum bound {
    BOUND_NONE,
    BOUND_DESCRIPTOR_TABLE, // beyond `most`, a set is touched as far as the table reaches
    BOUND_MAY_DISCARD,      // the data is untouched if the socket in argument 0 discards it
    BOUND_PAGE_SIZE,        // an element stands for a page, which may be bigger than the row says
};

// Holds if (operand & mask) == value, or the opposite if negated. All zero, it always holds.
struct condition {
    uint16_t operand;
    bool negated;
    uint32_t mask, value;
};

// One buffer of one call.
struct buffer {
    uint16_t number;
    uint8_t shape;
    bool written;
    bool updated; // read, and then written back
    uint16_t pointer, count; // operands
    uint16_t fixed, each;
    uint16_t limit;       // the kernel refuses a greater count; 0 for no limit
    uint16_t most;        // no more of a count or a text is sure to be touched
    uint8_t bound;
    uint8_t uncounted;    // what the kernel takes off the count
    uint8_t element_bits; // an element stands for 2^this of the count, as a word does for 64 bits
    struct condition when, also;
};

#define ROW(name, ...) {.number = __NR_##name, __VA_ARGS__}
#define IN(operand) .pointer = (operand)
#define OUT(operand) .pointer = (operand), .written = true // whether or not it is read too
#define ONE(type) .fixed = sizeof(type)
#define ARRAY(operand, type) .count = (operand), .each = sizeof(type)
#define BYTES(operand) ARRAY(operand, char)
#define TEXT(operand) IN(operand), .shape = SHAPE_TEXT

#define MASKED(which, bits, wanted) {.operand = UINT(which), .mask = (bits), .value = (wanted)}
#define EQUAL(which, wanted) MASKED(which, UINT32_MAX, wanted)
#define ANY_SET(which, bits) {.operand = UINT(which), .negated = true, .mask = (bits)}
#define NONE_SET(which, bits) MASKED(which, bits, 0)

extern const struct buffer CALL_BUFFERS[];  // those of a call lie together, and its number is below 512
extern const struct buffer IOCTL_BUFFERS[]; // whose only condition is the request
extern const size_t CALL_BUFFER_COUNT, IOCTL_BUFFER_COUNT;

#pragma GCC visibility pop
