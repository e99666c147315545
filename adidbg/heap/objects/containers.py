"""Lists the elements of the containers of libstdc++ and libc++, distrusting every link.

A container's own members are found by name, in `library.py`. Its nodes are laid out as each
library's ABI has them, since a compiler need not describe their types.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.types import Type
from adidbg.heap.objects.keys import is_shortened, key_text
from adidbg.heap.objects.memory import UNKNOWN, Memory
from adidbg.heap.objects.shapes import Array, Container, Contents, Part, Path, Piece, Record, Shape
from adidbg.model import Role
from adidbg.progress import PROGRESS

_BROKEN = Contents(sound=False)
_KEY, _VALUE = "key", "value"
_MOST_BUFFERS = 1 << 22


class Vector(Container):
    spare_role = Role.UNUSED

    def __init__(self, kind: Type, element: Shape, begin: int, end: int) -> None:
        super().__init__(kind)
        self._element, self._begin, self._end = element, begin, end

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        begin, end = memory.word(address + self._begin), memory.word(address + self._end)
        if not begin:
            return Contents()
        count, rest = divmod(end - begin, self._element.size)
        sound = count >= 0 and not rest and memory.holds(begin, end - begin)
        if not sound:
            block = memory.find(begin)
            if block is None or block[0] != begin:
                return _BROKEN
            count = block[1] // self._element.size
        return Contents([Piece(begin, begin, Array(self._element, count))], sound)


class _Deque(Container):
    """Its elements are in buffers of one size, to which a table points."""

    spare_role = Role.UNUSED

    def __init__(self, kind: Type, element: Shape, members: Sequence[int]) -> None:
        super().__init__(kind)
        self._element, self._members = element, members

    def _buffers(
        self, memory: Memory, table: range, length: int, used: range, limit: int
    ) -> Contents:
        """`length` elements fit a buffer, and `used` counts them from the first buffer's start."""
        size, pieces = self._element.size, list[Piece]()
        if not 0 <= table.stop - table.start <= _MOST_BUFFERS * WORD_SIZE:
            return _BROKEN
        if not 0 <= used.start <= used.stop <= len(table) * length:
            return _BROKEN
        for number, place in enumerate(table[:limit]):
            buffer, base = memory.word(place), number * length
            if not memory.holds(buffer, length * size):
                return Contents(pieces, sound=False)
            low, high = max(used.start, base), min(used.stop, base + length)
            elements = Array(self._element, max(high - low, 0), low - used.start)
            pieces.append(Piece(buffer, buffer + (low - base) * size, elements))
        return Contents([*pieces, Piece(table.start)] if pieces else [])


class GnuDeque(_Deque):
    """`members` are its two iterators: an element, its buffer's ends, and a place in the table."""

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        (first, low, high, table), (last, last_low, _, table_end) = (
            [memory.word(address + start + WORD_SIZE * n) for n in range(4)]
            for start in self._members
        )
        size = self._element.size
        length = (high - low) // size
        if length <= 0 or memory.word(table) != low or memory.word(table_end) != last_low:
            return _BROKEN
        before_last = (table_end - table) // WORD_SIZE * length
        used = range((first - low) // size, before_last + (last - last_low) // size)
        places = range(table, table_end + WORD_SIZE, WORD_SIZE)
        return self._buffers(memory, places, length, used, limit)


class LlvmDeque(_Deque):
    """`members` are the ends of its table, the index of its first element, and its size."""

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        table, table_end, start, count = (memory.word(address + each) for each in self._members)
        length = max(4096 // self._element.size, 16)
        places = range(table, table_end, WORD_SIZE)
        return self._buffers(memory, places, length, range(start, start + count), limit)


class Entry(Record):
    """A map's key and value."""

    def __init__(self, key: Shape, value: Shape, value_at: int) -> None:
        parts = [Part(0, (_KEY,), key), Part(value_at, (_VALUE,), value)]
        super().__init__(None, parts, value_at + value.size)
        self.key = key


class Nodes(NamedTuple):
    """Offsets in a container whose every element has a node."""

    element: Shape
    element_at: int  # in a node
    head: int  # the container's own node, or its link to the first
    count_at: int | None
    repeats: bool = False  # several elements may have one key
    table: int | None = None  # its pointer to buckets


class _Linked(Container):
    def __init__(self, kind: Type, nodes: Nodes) -> None:
        super().__init__(kind)
        self._nodes = nodes
        self._node_size = nodes.element_at + nodes.element.size
        self._repeated: dict[int, int] = {}

    def _walk(self, memory: Memory, head: int) -> Iterator[int | None]:
        """The nodes in order, with None for each bad link."""
        raise NotImplementedError

    def contents(self, memory: Memory, address: int, limit: int) -> Contents:
        element, element_at, head, count_at, _, table = self._nodes
        pieces: list[Piece] = []
        sound, seen = True, set()
        for node in self._walk(memory, address + head):
            if node is None:
                sound = False
                continue
            if node in seen or len(pieces) >= limit:
                return Contents(pieces, sound and node not in seen)
            seen.add(node)
            pieces.append(Piece(node, node + element_at, element, len(pieces)))
            if not len(pieces) & 0xFFF:
                PROGRESS.report("reading a container", len(pieces))
        count = UNKNOWN if count_at is None else memory.word(address + count_at)
        sound &= count in (len(pieces), UNKNOWN)
        buckets = 0 if table is None else memory.word(address + table)
        if sound and (block := memory.find(buckets)) and block[0] == buckets:
            pieces.append(Piece(buckets))
        return Contents(pieces, sound)

    def storage_name(self, has_elements: bool) -> str:
        return "node" if has_elements else "buckets"

    def may_have_elements(self, size: int) -> bool:
        """A node may end in padding and a hash."""
        return self._nodes.table is None or 0 <= size - self._node_size < 2 * WORD_SIZE

    def element(self, memory: Memory, pieces: Sequence[Piece], piece: Piece, path: Path) -> Path:
        entry, position = self._nodes.element, f"[{piece.position}]"
        if not isinstance(entry, Entry):
            return position, *path
        if path[:1] == (_KEY,):
            return ".keys()", position, *path[1:]
        key = key_text(memory, entry.key, piece.address)
        rest = path[1:] if path[:1] == (_VALUE,) else path
        if key is None or (self._nodes.repeats and is_shortened(key)):
            return ".values()", position, *rest
        earlier = self._earlier(memory, entry, pieces, piece) if self._nodes.repeats else 0
        return f"[{key}]" + f"#{earlier + 1}" * bool(earlier), *rest

    def _earlier(self, memory: Memory, entry: Entry, pieces: Sequence[Piece], piece: Piece) -> int:
        """How many elements before this one have its key. They are next to it."""
        key, at, known = key_text(memory, entry.key, piece.address), piece.position, self._repeated
        while (
            at
            and pieces[at].address not in known
            and key_text(memory, entry.key, pieces[at - 1].address) == key
        ):
            at -= 1
        before = known.get(pieces[at].address, 0)
        for step, each in enumerate(pieces[at : piece.position + 1]):
            known[each.address] = before + step
        return known[piece.address]


class Chain(_Linked):
    """A `forward_list` or a hash table: each node starts with its link to the next."""

    def _walk(self, memory: Memory, head: int) -> Iterator[int | None]:
        node = memory.word(head)
        while node:
            if not memory.holds(node, self._node_size):
                yield None
                return
            yield node
            node = memory.word(node)


class Ring(_Linked):
    """A `list`. A node starts with its two links, and `forward` is the offset of one."""

    def __init__(self, kind: Type, nodes: Nodes, forward: int) -> None:
        super().__init__(kind, nodes)
        self._forward, self._back = forward, WORD_SIZE - forward

    def _walk(self, memory: Memory, head: int) -> Iterator[int | None]:
        previous = head
        while (node := memory.word(previous + self._forward)) != head:
            if (
                not memory.holds(node, self._node_size)
                or memory.word(node + self._back) != previous
            ):
                yield None
                return
            yield node
            previous = node


class TreeLinks(NamedTuple):
    root: int  # in the container's own node
    parent: int
    left: int
    right: int


class Tree(_Linked):
    def __init__(self, kind: Type, nodes: Nodes, links: TreeLinks) -> None:
        super().__init__(kind, nodes)
        self._links = links

    def _walk(self, memory: Memory, head: int) -> Iterator[int | None]:
        """A node must name the parent that it is reached from, so the walk cannot go round."""
        root, parent, left, right = self._links
        word, above = memory.word, list[int]()
        owner, node = head, word(head + root)
        while node or above:
            if not node:
                owner = above.pop()
                yield owner
                node = word(owner + right)
            elif (
                node != head
                and memory.holds(node, self._node_size)
                and word(node + parent) == owner
            ):
                above.append(node)
                owner, node = node, word(node + left)
            else:
                yield None
                node = 0
