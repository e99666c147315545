"""Finds glibc's arenas by their shape, and the stretches of memory that their chunks fill."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from adidbg.errors import MissingMemory
from adidbg.target import MIN_PAGE, MemoryRegion, Target, read_word

HEADER = 16  # of a chunk: the size of the one before if that is free, then its own size
PREV_INUSE, IS_MMAPPED, NON_MAIN_ARENA, FLAGS = 1, 2, 4, 7
BINS = 127

# struct malloc_state, in words. Fields are counted from its bins, which follow the fast bins.
# glibc 2.43 has no fast bins.
_AFTER_FAST_BINS, _WITHOUT_FAST_BINS = 14, 3
_TOP = -2
_LAST_BIN = 2 * (BINS - 1)
_NEXT = 2 * BINS + 2
_SYSTEM_MEM = _NEXT + 3
_END = _SYSTEM_MEM + 2
_NONCONTIGUOUS = 2
_MAPPED_COUNT = -3  # in struct malloc_par of 2.43, from the mapped bytes
_HEAP_MAX = 64 << 20  # the other arenas live in heaps that are aligned to this
_MOST_ARENAS, _MOST_HEAPS = 4096, 1 << 14
# libc's data is a few pages. Only a static program has the main arena in something larger.
_SMALL, _LARGE = 1 << 16, 1 << 26
_SEARCH_BUDGET = 1 << 27


class Arena(NamedTuple):
    address: int
    bins_at: int  # in words
    is_main: bool
    locked: bool  # a thread was in the middle of changing it
    top: int
    fast_bins: Sequence[int]
    bins: Sequence[int]  # a forward and a backward link each
    stretches: Sequence[range]  # empty if they cannot be told
    size: int  # of the memory that it has from the system

    @property
    def end(self) -> int:
        return self.address + 8 * (self.bins_at + _END)

    def bin_head(self, index: int) -> int:
        """The chunk that a bin's two links would belong to."""
        return self.address + 8 * self.bins_at + 16 * index - HEADER


class MallocState(NamedTuple):
    arenas: list[Arena]
    mapped_bytes: int | None  # in chunks that are mappings of their own
    mapped_count: int | None  # of those, where the bytes cannot be relied on


class _Parameters(NamedTuple):
    first_break: int
    mapped_bytes: int
    mapped_count: int


def words_at(target: Target, address: int, count: int) -> list[int]:
    return memoryview(target.read(address, 8 * count)).cast("Q").tolist()


def _first_chunk(address: int) -> int:
    return address + -address % HEADER


def _is_secondary(target: Target, address: int) -> bool:
    with suppress(MissingMemory):
        return (
            0 < address % _HEAP_MAX < MIN_PAGE
            and read_word(target, address & -_HEAP_MAX) == address
        )
    return False


def _has_bins_at(target: Target, arena: int, bins_at: int) -> bool:
    last = arena + 8 * (bins_at + _LAST_BIN)
    with suppress(MissingMemory):
        return read_word(target, last) == last - HEADER
    return False


def _main_arenas(target: Target, start: int, words: Sequence[int]) -> Iterator[tuple[int, int]]:
    """With where its bins are. An empty bin points to itself, and the last bin is never used."""
    for bins in range(len(words) - _END + 1):
        last = bins + _LAST_BIN
        if words[last] == words[last + 1] == start + 8 * last - HEADER:
            following = words[bins + _NEXT]
            for bins_at in (_AFTER_FAST_BINS, _WITHOUT_FAST_BINS):
                address = start + 8 * (bins - bins_at)
                in_ring = following == address or (
                    _is_secondary(target, following) and _has_bins_at(target, following, bins_at)
                )
                if in_ring and not _is_secondary(target, address):
                    yield address, bins_at


def _parameters(words: Sequence[int], top: int, size: int, grain: int) -> _Parameters | None:
    """struct malloc_par has the mapped bytes, their peak, and then the first break."""
    found = (
        _Parameters(base, mapped, words[at + _MAPPED_COUNT] >> 32)
        for at, (mapped, peak, base) in enumerate(zip(words, words[1:], words[2:], strict=False))
        if base <= top < base + size
        and mapped <= peak
        and not (base + size) % MIN_PAGE
        and not (mapped | peak) % grain
    )
    return min(found, default=None)


def _heaps(target: Target, arena: int, bins_at: int, top: int) -> Iterator[range]:
    """Newest first. Each starts with its arena, the heap before it, and its size."""
    header = arena % _HEAP_MAX
    heap, seen = top & -_HEAP_MAX, set[int]()
    with suppress(MissingMemory):
        while heap and heap not in seen and len(seen) < _MOST_HEAPS:
            seen.add(heap)
            owner, previous, size = words_at(target, heap, 3)
            if owner != arena or not MIN_PAGE <= size <= _HEAP_MAX:
                return
            taken = header + 8 * (bins_at + _END) * (heap == arena - header)
            yield range(_first_chunk(heap + taken), heap + size)
            heap = previous


def _arena(address: int, fields: list[int], stretches: Sequence[range], is_main: bool) -> Arena:
    bins_at = len(fields) - _END
    return Arena(
        address=address,
        bins_at=bins_at,
        is_main=is_main,
        locked=bool(fields[0] & 0xFFFF_FFFF),
        top=fields[bins_at + _TOP],
        fast_bins=fields[2 : bins_at + _TOP],
        bins=fields[bins_at : bins_at + 2 * BINS],
        stretches=sorted(stretches, key=lambda each: each.start),
        size=fields[bins_at + _SYSTEM_MEM],
    )


def _allocator(target: Target, main: int, bins_at: int, neighbours: Sequence[int]) -> MallocState:
    fields = words_at(target, main, bins_at + _END)
    top, size = fields[bins_at + _TOP], fields[bins_at + _SYSTEM_MEM]
    contiguous = not fields[0] >> 32 & _NONCONTIGUOUS
    # In 2.43, each realloc that remaps a chunk adds a header too many to the mapped bytes.
    drifts = bins_at == _WITHOUT_FAST_BINS
    grain = HEADER if drifts else MIN_PAGE
    found = _parameters(neighbours, top, size, grain) if contiguous else None
    stretches = [range(_first_chunk(found.first_break), found.first_break + size)] if found else []
    arenas = {main: _arena(main, fields, stretches, True)}
    with suppress(MissingMemory):
        while (address := fields[bins_at + _NEXT]) not in arenas and len(arenas) < _MOST_ARENAS:
            if not _is_secondary(target, address):
                break
            fields = words_at(target, address, bins_at + _END)
            heaps = list(_heaps(target, address, bins_at, fields[bins_at + _TOP]))
            arenas[address] = _arena(address, fields, heaps, False)
    return MallocState(
        list(arenas.values()),
        found.mapped_bytes & -MIN_PAGE if found else None,
        found.mapped_count if found and drifts else None,
    )


def find_allocator(target: Target, regions: Sequence[MemoryRegion]) -> MallocState | None:
    """None if the process has no glibc, or has not called its malloc."""
    found: list[MallocState] = []
    budget = _SEARCH_BUDGET
    for region in sorted((r for r in regions if r.writable), key=lambda r: r.end - r.start):
        size = region.end - region.start
        budget -= size
        if size > (_SMALL if found else _LARGE) or budget < 0:
            break
        with suppress(MissingMemory):
            words = words_at(target, region.start, size // 8)
            mains = _main_arenas(target, region.start, words)
            found += [_allocator(target, main, bins_at, words) for main, bins_at in mains]
    # With dlmopen there are several copies of libc, and the program's own has the break.
    return max(found, key=lambda each: len(each.arenas[0].stretches), default=None)
