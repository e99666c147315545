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
_BINS_AT = 14
_TOP = -2
_NEXT = 2 * BINS + 2
_SYSTEM_MEM = _NEXT + 3
_END = _SYSTEM_MEM + 2
_NONCONTIGUOUS = 2
_HEAP_MAX = 64 << 20  # the other arenas live in heaps that are aligned to this
_MOST_ARENAS, _MOST_HEAPS = 4096, 1 << 14
# libc's data is a few pages. Only a static program has the main arena in something larger.
_SMALL, _LARGE = 1 << 16, 1 << 26
_SEARCH_BUDGET = 1 << 27


class Arena(NamedTuple):
    address: int
    is_main: bool
    locked: bool  # a thread was in the middle of changing it
    top: int
    fast_bins: Sequence[int]
    bins: Sequence[int]  # a forward and a backward link each
    stretches: Sequence[range]  # empty if they cannot be told

    @property
    def end(self) -> int:
        return self.address + 8 * (_BINS_AT + _END)

    def bin_head(self, index: int) -> int:
        """The chunk that a bin's two links would belong to."""
        return self.address + 8 * _BINS_AT + 16 * index - HEADER


class MallocState(NamedTuple):
    arenas: list[Arena]
    mapped_bytes: int | None  # in chunks that are mappings of their own


def words_at(target: Target, address: int, count: int) -> list[int]:
    return memoryview(target.read(address, 8 * count)).cast("Q").tolist()


def _first_chunk(address: int) -> int:
    return address + -address % HEADER


def _fields(target: Target, address: int) -> list[int]:
    return words_at(target, address, _BINS_AT + _END)


def _is_secondary(target: Target, address: int) -> bool:
    with suppress(MissingMemory):
        return (
            0 < address % _HEAP_MAX < MIN_PAGE
            and read_word(target, address & -_HEAP_MAX) == address
        )
    return False


def _main_arenas(target: Target, start: int, words: Sequence[int]) -> Iterator[int]:
    """An empty bin points to itself, and the last bin is never used."""
    last = _BINS_AT + 2 * (BINS - 1)
    for at in range(len(words) - _BINS_AT - _END + 1):
        if words[at + last] == words[at + last + 1] == start + 8 * (at + last) - HEADER:
            address, following = start + 8 * at, words[at + _BINS_AT + _NEXT]
            in_ring = following == address or _is_secondary(target, following)
            if in_ring and not _is_secondary(target, address):
                yield address


def _break_and_mapped(words: Sequence[int], top: int, size: int) -> tuple[int, int] | None:
    """From struct malloc_par, which has the mapped bytes, their peak, and then the first break."""
    found = (
        (base, mapped)
        for mapped, peak, base in zip(words, words[1:], words[2:], strict=False)
        if base <= top < base + size
        and mapped <= peak
        and not (base + size | mapped | peak) % MIN_PAGE
    )
    return min(found, default=None)


def _heaps(target: Target, arena: int, top: int) -> Iterator[range]:
    """Newest first. Each starts with its arena, the heap before it, and its size."""
    header = arena % _HEAP_MAX
    heap, seen = top & -_HEAP_MAX, set[int]()
    with suppress(MissingMemory):
        while heap and heap not in seen and len(seen) < _MOST_HEAPS:
            seen.add(heap)
            owner, previous, size = words_at(target, heap, 3)
            if owner != arena or not MIN_PAGE <= size <= _HEAP_MAX:
                return
            taken = header + 8 * (_BINS_AT + _END) * (heap == arena - header)
            yield range(_first_chunk(heap + taken), heap + size)
            heap = previous


def _arena(address: int, fields: list[int], stretches: Sequence[range], is_main: bool) -> Arena:
    return Arena(
        address=address,
        is_main=is_main,
        locked=bool(fields[0] & 0xFFFF_FFFF),
        top=fields[_BINS_AT + _TOP],
        fast_bins=fields[2 : _BINS_AT + _TOP],
        bins=fields[_BINS_AT : _BINS_AT + 2 * BINS],
        stretches=sorted(stretches, key=lambda each: each.start),
    )


def _allocator(target: Target, main: int, neighbours: Sequence[int]) -> MallocState:
    fields = _fields(target, main)
    top, size = fields[_BINS_AT + _TOP], fields[_BINS_AT + _SYSTEM_MEM]
    contiguous = not fields[0] >> 32 & _NONCONTIGUOUS
    found = _break_and_mapped(neighbours, top, size) if contiguous else None
    stretches = [range(_first_chunk(found[0]), found[0] + size)] if found else []
    arenas = {main: _arena(main, fields, stretches, True)}
    with suppress(MissingMemory):
        while (address := fields[_BINS_AT + _NEXT]) not in arenas and len(arenas) < _MOST_ARENAS:
            if not _is_secondary(target, address):
                break
            fields = _fields(target, address)
            heaps = list(_heaps(target, address, fields[_BINS_AT + _TOP]))
            arenas[address] = _arena(address, fields, heaps, False)
    return MallocState(list(arenas.values()), found[1] if found else None)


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
            found += [_allocator(target, main, words) for main in mains]
    # With dlmopen there are several copies of libc, and the program's own has the break.
    return max(found, key=lambda each: len(each.arenas[0].stretches), default=None)
