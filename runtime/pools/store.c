// Makes, aliases and clears the shared memory behind pools.
//
// qemu-user can neither map pages twice with mremap, nor remove them with madvise. There a store is
// a System V segment, which can be attached again without a descriptor being kept open.
#include <sys/shm.h>

#include "pools/store.h"

#define MOVE (MREMAP_MAYMOVE | MREMAP_FIXED)

static bool can_be_aliased(u64 address)
{
    long second = sys(mremap, address, 0, PAGE, MREMAP_MAYMOVE);
    return !failed(second) && !sys(munmap, second, PAGE);
}

static struct store make_segment(void)
{
    long segment = sys(shmget, IPC_PRIVATE, REGION, SHM_NORESERVE | 0600);
    if (failed(segment))
        return (struct store){0};
    long address = sys(shmat, segment, 0, 0);
    sys(shmctl, segment, IPC_RMID, 0); // it lasts for as long as it is mapped
    return failed(address) ? (struct store){0} : (struct store){address, segment + 1};
}

struct store make_store(u64 place)
{
    long address = map_memory(place, REGION, READ_WRITE, SHARED_MEMORY | (place ? MAP_FIXED : 0));
    if (failed(address) || sys(madvise, address, REGION, MADV_DONTDUMP))
        return (struct store){0};
    if (place || can_be_aliased(address))
        return (struct store){.address = address};
    sys(munmap, address, REGION);
    return make_segment();
}

void clear_store(const struct store *store, u64 offset, u64 size)
{
    if (store->segment)
        fill_bytes((void *)(store->address + offset % REGION), 0, size);
    else
        sys(madvise, store->address + offset % REGION, size, MADV_REMOVE);
}

bool alias_pages(const struct store *store, u64 source, u64 size, u64 place)
{
    u64 offset = source - store->address;
    if (!store->segment || offset >= REGION)
        return !failed(sys(mremap, source, 0, size, MOVE, place));
    long whole = sys(shmat, store->segment - 1, 0, 0);
    if (failed(whole))
        return false;
    // The ends go first, since another thread may be given the addresses that the middle leaves.
    sys(munmap, whole, offset);
    sys(munmap, whole + offset + size, REGION - offset - size);
    if (!failed(sys(mremap, whole + offset, size, size, MOVE, place)))
        return true;
    sys(munmap, whole + offset, size);
    return false;
}
