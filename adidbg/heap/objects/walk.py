"""Follows typed pointers and containers from the variables, to give each block an object.

The walk is breadth first, so names are short. What is less sure waits in later queues, so a block
goes by the best way that leads to it. It can stop when it has reached some blocks, and go on later.
"""

from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator

from adidbg.elf.intervals import Intervals
from adidbg.heap.explain import StackById
from adidbg.heap.objects.catalog import Catalog
from adidbg.heap.objects.fitting import Fitting
from adidbg.heap.objects.memory import Extent, HeapMemory
from adidbg.heap.objects.names import Names
from adidbg.heap.objects.nodes import Element, Fit, Node, Root, Start
from adidbg.heap.objects.origins import Origins
from adidbg.heap.objects.shapes import (
    Array,
    Container,
    Contents,
    Pointer,
    Reach,
    Record,
    Shape,
    Union,
    Varying,
)
from adidbg.heap.objects.siblings import Siblings
from adidbg.heap.objects.type_names import tidied
from adidbg.model import Role
from adidbg.progress import PROGRESS

UNLIMITED = 1 << 62

# The queues. Raw words are searched before the last, which has those that are no longer in use.
_FIRST, _SECOND, _GUESSED, _INEXACT, _UNTYPED, _UNUSED = range(6)
_EXACT = Fit.EXACT
_BATCH = 4096  # steps
_BYTES_A_STEP = 256
_MANY = 50_000  # blocks to search, for which a pass over the whole heap pays
_MOST_NESTED = 64
_NEAR = 1 << 20  # in a mapping, no further from a pointer is a word named by it


class Walk:
    def __init__(
        self,
        catalog: Catalog,
        memory: HeapMemory,
        stacks: StackById,
        starts: Iterable[Start],
        mappings: Iterable[Extent] = (),
        budget: int = UNLIMITED,
    ) -> None:
        """`mappings` are the program's own, and are followed into like blocks."""
        self._catalog, self._memory = catalog, memory
        self._mappings = Intervals((low, low + size, (low, size)) for low, size in mappings)
        self._fitting, self._names = Fitting(catalog, memory), Names(memory)
        self._sizes = memory.sizes  # of blocks that it may enter
        self.budget = budget  # the steps that are left
        self.claims: dict[int, Node] = {}  # by block: the object that says most about it
        self.dangling: dict[int, Pointer] = {}  # by the address of a freed block
        self._claimed: list[int] = []
        self.siblings = Siblings(memory, stacks, self.claims, self._claimed)
        self.origins = Origins(catalog, memory)
        self._others: dict[int, list[Node]] = defaultdict(list)  # by block
        self._sorted: dict[int, int] = {}  # how many of those were in order when last asked
        self._seen: set[tuple[int, int, bool]] = set()
        self._contents: dict[tuple[int, int], Contents] = {}
        self._queue: deque[Node] = deque()
        self._waiting: list[deque[tuple[Node, int | None]]] = [deque() for _ in range(_UNUSED + 1)]
        self._unsearched: deque[Start] = deque()
        self._to_search: deque[int] = deque()  # blocks and mappings
        self._listed = 0  # so many of `_claimed` have been in that queue
        for start in starts:
            self._unsearched.append(start)
            if start.root.shape:
                level = _GUESSED if start.root.guess else _SECOND if start.second else _FIRST
                self._add(start.root, None, level)

    def reach(self, wanted: Iterable[int]) -> None:
        """Goes on until these blocks have a sure object, or nothing or no budget is left."""
        left = list(wanted)
        while left and self.budget > 0 and self._advance():
            while left and (node := self.claims.get(left[-1])) and node.fit <= _EXACT:
                left.pop()
        if left and self.budget <= 0:
            self._take_waiting(set(left))

    def go_on(self, steps: int) -> None:
        """Follows what is sure, for so many more steps."""
        last = max(self.budget - steps, 0)
        while (self._queue or self._waiting[_SECOND]) and self.budget > last:
            self._advance()

    def adopt(self, starts: Iterable[int]) -> None:
        """Walks on from blocks that no variable leads to, if their types can be told."""
        for number, start in enumerate(starts):
            if start not in self.claims and (root := self._as_root(start)):
                self._accept(root, start)
                while self.budget > 0 and self._advance():
                    pass
            if not number % _BATCH:
                PROGRESS.report("looking at unreached blocks", number)

    def node_at(self, start: int, address: int) -> Node | None:
        """The object in a block or mapping that best names a word of it."""
        claim, others = self.claims.get(start), self._others.get(start)
        if claim is None or not others:
            return claim
        if self._sorted.get(start) != len(others):
            self._sorted[start] = len(others)
            others.sort(key=lambda node: node.address)
        above = bisect_right(others, address, key=lambda node: node.address)

        def vagueness(node: Node) -> tuple[bool, bool, bool, int]:
            field = self._names.field(node, address)
            known = field.shape is not None or field.role is not None
            distance = abs(address - node.address) if node.fit == Fit.NONE or not known else -1
            return not known, node.guess or field.guess, node.fit != Fit.STORAGE, distance

        return min([claim, *others[max(above - 4, 0) : above]], key=vagueness)

    def mapping_at(self, address: int) -> Extent | None:
        return next(self._mappings.covering(address), None)

    def node_in_mapping(self, address: int) -> Node | None:
        mapping = self.mapping_at(address)
        node = self.node_at(mapping[0], address) if mapping else None
        return node if node and 0 <= address - node.address < _NEAR else None

    def _advance(self) -> bool:
        """Does a batch of the most promising work. False if there is none."""
        queue, steps = self._queue, min(_BATCH, self.budget)
        if not queue:
            return self._refill()
        word, sizes, claims = self._memory.word, self._sizes, self.claims
        claim_of, size_of, claimed, left = claims.get, sizes.get, self._claimed, steps
        # This is `_visit`, with the commonest case spelled out: a new block of just the right size.
        while queue and left:
            left -= 1
            node = queue.popleft()
            shape, address = node.shape, node.address
            assert shape is not None
            if shape.links or node.guess:
                self._visit(node, address, shape, node.guess)
                continue
            for offset, pointer in shape.pointers:
                if not (value := word(holder := address + offset)):
                    continue
                if known := claim_of(value):
                    if known.shape is pointer.target:
                        continue
                elif size_of(value, -1) == pointer.exact_size:
                    child = Node(node, holder, pointer, value, pointer.target, _EXACT, False)
                    claims[value] = child
                    claimed.append(value)
                    queue.append(child)
                    continue
                self._follow(node, holder, pointer, value, False)
        self.budget -= steps - left
        PROGRESS.report("following pointers", len(self.claims))
        return True

    def _refill(self) -> bool:
        for level, waiting in enumerate(self._waiting):
            if level == _UNUSED and self._search_next():
                return True
            if waiting:
                self.budget -= 1
                self._take(*waiting.popleft())
                return True
        return False

    def _take_waiting(self, wanted: Collection[int]) -> None:
        for waiting in self._waiting:
            for node, start in waiting:
                if start in wanted:
                    self._take(node, start)

    def _visit(self, node: Node, address: int, shape: Shape, guess: bool, depth: int = 0) -> None:
        word, claims = self._memory.word, self.claims
        for offset, pointer in shape.pointers:
            value = word(address + offset)
            if value and (
                (known := claims.get(value)) is None or known.shape is not pointer.target
            ):
                self._follow(node, address + offset, pointer, value, guess)
        for offset, link in shape.links:
            if depth < _MOST_NESTED:
                self._expand(node, address + offset, link, guess, depth + 1)

    def _expand(self, node: Node, address: int, link: Shape, guess: bool, depth: int) -> None:
        memory = self._memory
        if isinstance(link, Container):
            self._open(node, address, link, guess)
        elif isinstance(link, Varying):
            for part in link.parts_of(memory, address) or ():
                self._visit(node, address + part.offset, part.shape, guess, depth)
        elif isinstance(link, Array):
            step = link.element.size
            indices: Iterable[int] = range(link.count if step else 0)
            if link.is_long and step:
                found = self._pointers(address, link.size)
                indices = dict.fromkeys((place - address) // step for place, _ in found)
            for index in indices:
                self.budget -= 1
                unsure = guess or (link.guess and index > 0)
                self._visit(node, address + index * step, link.element, unsure, depth)
                if self.budget < 0:
                    break
                if not self.budget % _BATCH:
                    PROGRESS.report("following pointers", len(self.claims))
        elif isinstance(link, Union):
            for place, value in self._pointers(address, link.size):
                field = link.field(memory, address, place - address)
                if field and isinstance(field.shape, Pointer):
                    self._follow(node, place, field.shape, value, guess or field.guess)

    def _pointers(self, start: int, size: int) -> Iterator[tuple[int, int]]:
        size = min(size, max(self.budget, _BATCH) * _BYTES_A_STEP)
        self.budget -= size // _BYTES_A_STEP
        return self._memory.pointers(start, size)

    def _open(self, node: Node, address: int, container: Container, guess: bool) -> None:
        key = address, container.size
        if key in self._contents:
            return
        pieces, sound = self._contents[key] = self._read(address, container)
        guess |= not sound
        claims, sizes = self.claims, self._sizes
        for piece in pieces:
            element = Element(node, address, container, piece, pieces, guess)
            # This is `_accept`, with the commonest case spelled out: a new block of its own.
            storage, _, shape, _ = piece
            if not guess and storage in sizes and claims.setdefault(storage, element) is element:
                self._claimed.append(storage)
                if shape and (shape.pointers or shape.links):
                    self._queue.append(element)
                continue
            block = self._memory.find(piece.storage) or self.mapping_at(piece.storage)
            # With another allocator, the storage may be a part of a block, or be in a variable.
            if block is None or (block[0] != piece.storage and piece.shape):
                element.fit = Fit.NONE
            self._add(element, block and block[0], _GUESSED if guess else _FIRST)

    def _read(self, address: int, container: Container) -> Contents:
        contents = container.contents(self._memory, address, max(self.budget, 1))
        self.budget -= len(contents.pieces) // 2
        return contents

    def _follow(self, node: Node, holder: int, pointer: Pointer, value: int, guess: bool) -> None:
        block = self._memory.find(value)
        if block is None:
            if self._memory.in_heap(value):
                self.dangling.setdefault(value, pointer)
            elif mapping := self.mapping_at(value):
                shape = pointer.target if pointer.target and pointer.target.size > 1 else None
                child = Node(node, holder, pointer, value, shape, Fit.NONE, guess)
                self._add(child, mapping[0], _GUESSED if guess else _SECOND)
            return
        if not self._allows(block[0]):
            return
        if block == (value, pointer.exact_size) and not guess:
            self._accept(Node(node, holder, pointer, value, pointer.target, _EXACT, False), value)
            return
        value &= self._memory.layout.pointer_mask
        address, shape, fit = self._fitting.of(pointer, value, block)
        if shape is None:
            level = _UNTYPED
        elif fit == Fit.START:
            level = _INEXACT
        elif guess:
            level = _GUESSED
        else:
            level = _FIRST if fit == Fit.EXACT and pointer.reach is not Reach.WEAK else _SECOND
        self._add(Node(node, holder, pointer, address, shape, fit, guess), block[0], level)

    def _add(self, node: Node, start: int | None, level: int) -> None:
        if level == _FIRST:
            self._accept(node, start)
        elif node.shape or start not in self.claims:
            self._waiting[level].append((node, start))

    def _take(self, node: Node, start: int | None) -> None:
        """For one that has waited. If its pointer says little of the block, others may say more."""
        vague = node.fit == Fit.START or (node.shape is None and not isinstance(node, Element))
        is_new = start not in self.claims and self._memory.in_heap(start or 0)
        if start and vague and is_new and (better := self._likely(start, node.address)):
            node.shape, unsure = better
            node.fit, node.guess = Fit.EXACT, node.guess or unsure
        self._accept(node, start)

    def _likely(self, start: int, address: int) -> tuple[Shape, bool] | None:
        """The shape of the object at an address, and whether that is a guess."""
        stack, size = self._memory.origin(start)
        sibling = self.siblings.like(stack, size)
        if address != start:
            return None
        shape = sibling.shape if sibling and sibling.fit == Fit.EXACT else None
        if not (shape and shape.size == size):
            shape = None if sibling else self.origins.shape(start, stack, size)
        return (shape, True) if shape and (sibling or shape.type) else None

    def _as_root(self, start: int) -> Root | None:
        offset, shape = self._catalog.object_in(start) or (0, None)
        guess = False
        if shape is None or not self._memory.holds(start, offset + shape.size):
            offset, (shape, guess) = 0, self._likely(start, start) or (None, False)
        if shape is None or shape.type is None or not shape.type.is_record:
            return None
        return Root(f"{tidied(shape.type.name)}::", start + offset, shape, Fit.EXACT, guess)

    def _accept(self, node: Node, start: int | None) -> None:
        shape = node.shape
        if start is not None:
            known = self.claims.setdefault(start, node)
            if known is node:
                self._claimed.append(start)
            elif not self._add_other(node, start, known):
                return
        if shape and (shape.pointers or shape.links):
            self._queue.append(node)

    def _add_other(self, node: Node, start: int, known: Node) -> bool:
        """For a block that has an object already. False if this one adds nothing."""
        is_better = (node.guess, node.fit) < (known.guess, known.fit) and node.fit < Fit.NONE
        is_better |= known.fit == Fit.NONE > node.fit
        if node.fit == known.fit == _EXACT and isinstance(node.shape, Record):
            is_better |= node.guess <= known.guess and node.shape.wraps(known.shape)
        if is_better:
            self.claims[start] = node
            self._others[start].append(known)
            return True
        if node.shape is None:
            return False
        key = node.address, node.shape.size, node.guess
        if key in self._seen or (known.shape and key[:2] == (known.address, known.shape.size)):
            return False
        self._seen.add(key)
        self._others[start].append(node)
        return True

    def _search_next(self) -> bool:
        """Takes every word of one variable or block for a pointer. False if none is left."""
        if self._unsearched:
            root, extent, _ = self._unsearched.popleft()
            self._search(*extent, root)
            return True
        pending = self._to_search or self._list_for_search()
        done, find = 0, self._memory.find
        while pending and done < _BATCH and not self._queue:
            start = pending.popleft()
            done += 1
            self._search(*(find(start) or self.mapping_at(start) or (start, 0)))
        self.budget -= done
        PROGRESS.report("searching blocks", self._listed - len(pending), len(self._claimed))
        return done > 0

    def _list_for_search(self) -> deque[int]:
        starts, self._listed = self._claimed[self._listed :], len(self._claimed)
        if _MANY < len(starts) < self.budget:
            useful, in_heap = self._memory.leading_beyond(self.claims), self._memory.in_heap
            if useful is not None:
                starts = [each for each in starts if each in useful or not in_heap(each)]
        self._to_search += starts
        return self._to_search

    def _search(self, start: int, size: int, root: Root | None = None) -> None:
        claims, memory = self.claims, self._memory
        for place, value in self._pointers(start, size):
            if value in claims or (block := memory.find(value)) is None or block[0] in claims:
                continue
            in_mapping = not root and not memory.in_heap(start)
            node = root or (
                self.node_in_mapping(place) if in_mapping else self.node_at(start, place)
            )
            if node is None or not self._allows(block[0]):
                continue
            field = self._names.field(node, place)
            address, shape, fit = self._fitting.of(None, value & memory.layout.pointer_mask, block)
            unused = field.role is Role.UNUSED
            guess = node.guess or field.guess or unused
            child = Node(node, place, None, address, shape, fit, guess)
            if unused:
                self._waiting[_UNUSED].append((child, block[0]))
            else:
                self._take(child, block[0])

    def _allows(self, start: int) -> bool:
        return True


class Route(Walk):
    """A walk from one variable that keeps to some blocks, with what a whole walk has learnt."""

    def __init__(
        self, whole: Walk, stacks: StackById, start: Start, blocks: Collection[int]
    ) -> None:
        self._whole, self._blocks = whole, blocks
        super().__init__(whole._catalog, whole._memory, stacks, [start])
        found = filter(None, map(self._memory.find, blocks))
        self._sizes = dict(found)

    def _allows(self, start: int) -> bool:
        return start in self._blocks

    def _accept(self, node: Node, start: int | None) -> None:
        if start is None or start in self._blocks:
            super()._accept(node, start)

    def _add(self, node: Node, start: int | None, level: int) -> None:
        if start is None or start in self._blocks:
            super()._add(node, start, level)

    def _read(self, address: int, container: Container) -> Contents:
        find = self._memory.find
        words = self._memory.pointers(address, container.size)
        if not any((find(value) or (0,))[0] in self._blocks for _, value in words):
            return Contents()
        return self._whole._contents.get((address, container.size)) or super()._read(
            address, container
        )

    def _likely(self, start: int, address: int) -> tuple[Shape, bool] | None:
        known = self._whole.claims.get(start)
        if known and known.address != address:
            known = self._whole.node_at(start, address)
        if known and known.shape and known.address == address and type(known) is not Element:
            return (known.shape, known.guess) if known.fit != Fit.START else None
        return None
