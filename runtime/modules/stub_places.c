// Finds addresses for a module's stubs, within a branch's reach of its code.
#include <sys/resource.h>

#include "modules/stub_places.h"

#define LEAST_STACK_GAP (128 * MIB) // whatever the limit, which a program may raise
#define STACK_GUARD (2 * MIB)
#define LEAST_STEP round_up(STUB_REACH / 512, MIB)

u64 first_stack_top;

// Addresses are those of the links, which come first.
struct search {
    u64 wanted, size;
    u64 upper_at, upper_size; // from that address; the size is 0 if there is one part
    long lowest, highest;
};

static bool within_reach(const struct search *search, u64 address)
{
    return (long)address >= search->lowest && (long)address <= search->highest;
}

static bool reserve(u64 address, u64 size)
{
    return address >= 16 * PAGE &&
           map_memory(address, size, PROT_NONE, PRIVATE_MEMORY | MAP_FIXED_NOREPLACE) ==
               (long)address;
}

static bool reserve_at(const struct search *search, u64 address)
{
    if (!reserve(address, search->size))
        return false;
    if (!search->upper_size || reserve(address + search->upper_at, search->upper_size))
        return true;
    sys(munmap, address, search->size);
    return false;
}

#if HAS_TWO_PARTS
// `distance` is from the module to the stubs, where they are linked.
static void keep_in_reach(struct search *search, long distance)
{
    long middle = search->wanted - distance, reach = STUB_REACH;
    search->lowest = middle - reach > search->lowest ? middle - reach : search->lowest;
    search->highest = middle + reach < search->highest ? middle + reach : search->highest;
}

// Each branch counts, since a large module has little to spare.
static void find_reach(struct search *search, const struct module *module)
{
    const struct patch_header *patch = patch_of(module);
    search->highest = INT64_MAX;
    EACH_EDIT (edit, patch)
        keep_in_reach(search, jump_target((u64)edit->new) - (u64)edit->new);
    EACH_IN (u32, fixup, patch, fixups, fixup_count) {
        bool is_upper = patch->cold_at && *fixup >= patch->cold_at;
        u64 code = (u64)patch + patch->stubs + *fixup - is_upper * (patch->cold_at - patch->cold);
        if (distance_field_of(*(const u32 *)code).width)
            keep_in_reach(search, code - jump_target(code));
    }
}
#else
static void find_reach(struct search *search, const struct module *module)
{
    bool fits = max(search->size, module->end - module->start) < STUB_REACH;
    search->lowest = module->end - STUB_REACH + 1;
    search->highest = fits ? (long)(module->start + STUB_REACH - search->size - 1) : INT64_MIN;
}
#endif

INLINE u64 next_distance(u64 distance) { return distance + max(LEAST_STEP, distance / 8 & -PAGE); }

// The lowest address that the kernel has left for the first thread's stack, or 0 if unknown.
static u64 stack_floor(void)
{
    struct rlimit limit;
    u64 top = first_stack_top;
    if (sys(getrlimit, RLIMIT_STACK, &limit) || limit.rlim_cur >= top)
        return 0;
    return top - min(top, max(limit.rlim_cur, LEAST_STACK_GAP) + STACK_GUARD);
}

// For a small library in a hole among the first ones, when large ones have taken all below it.
// Under qemu-user that is its cache of code, and there is room above the first stack too.
static u64 place_above(const struct search *search, const struct module *module)
{
    u64 floor = stack_floor(), first = round_up(module->end, PAGE);
    for (u64 address = first; within_reach(search, address);
         address = first + next_distance(address - first)) {
        bool spares_stack =
            address + search->size <= floor || (first_stack_top && address > first_stack_top);
        if (spares_stack && reserve_at(search, address))
            return address;
    }
    return 0;
}

static u64 place_below(const struct search *search)
{
    for (u64 distance = next_distance(0); distance < min(STUB_REACH, search->wanted);
         distance = next_distance(distance)) {
        u64 address = search->wanted - distance;
        if (within_reach(search, address) && reserve_at(search, address))
            return address;
    }
    return 0;
}

// Those that the stubs are linked for if possible, since they then need no change.
static u64 find_place(struct search *search, const struct module *module)
{
    if (reserve_at(search, search->wanted))
        return search->wanted;
    find_reach(search, module);
    if (search->upper_size)
        return place_below(search);
    long chosen = map_memory(0, search->size, PROT_NONE, PRIVATE_MEMORY); // which is usually near
    if (!failed(chosen) && within_reach(search, chosen))
        return chosen;
    if (!failed(chosen))
        sys(munmap, chosen, search->size);
    // A module below the kernel's choice may be the program, whose break grows upwards.
    return place_below(search)
               ?: (!failed(chosen) && (u64)chosen < module->start ? place_above(search, module)
                                                                  : 0);
}

// Interceptors have rows, and the heap needs all or none of them. A debugger writes every edit.
static bool can_lack_upper_part(const struct patch_header *patch)
{
    const struct row *rows = TABLE_OF(patch, rows);
    return !(patch->row_count && rows->stub >= patch->cold_at) &&
           !(settings.options & OPTION_DEBUGGER);
}

bool place_stubs(struct module *module)
{
    const struct patch_header *patch = patch_of(module);
    u64 room = max(round_up(patch->stubs_size, PAGE), patch->stubs_room);
    struct search search = {.wanted = module->bias + patch->stubs_address - LINKS_BEFORE,
                            .size = LINKS_BEFORE + (upper_part_at(patch) ? patch->cold : room)};
    if (upper_part_at(patch)) {
        search.upper_at = LINKS_BEFORE + patch->cold_at;
        search.upper_size = room - patch->cold_at;
    }
    u64 links = find_place(&search, module);
    if (!links && search.upper_size && can_lack_upper_part(patch)) {
        search.upper_size = 0;
        room = patch->cold;
        links = find_place(&search, module);
    }
    if (links) {
        module->stubs = links + LINKS_BEFORE;
        store_release(&module->stubs_size, room);
    }
    return links;
}

void free_stub_places(struct module *module)
{
    u64 size = module->stubs_size, upper = size ? upper_part_at(patch_of(module)) : 0;
    if (upper && !lacks_upper_part(module))
        sys(munmap, module->stubs + upper, size - upper);
    if (size)
        sys(munmap, module->stubs - LINKS_BEFORE,
            LINKS_BEFORE + (upper ? patch_of(module)->cold : size));
    module->stubs = module->stubs_size = 0;
}
