"""Guesses what a block is from others that were allocated at the same site."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

from adidbg.heap.explain import StackById
from adidbg.heap.objects.memory import HeapMemory
from adidbg.heap.objects.nodes import Element, Fit, Node
from adidbg.heap.objects.shapes import Array, Record

_ANY_SIZE = -1
_MOST_STACKS = 2000  # that are symbolized for one size

# Nodes by the name and size of their type. Siblings that disagree say nothing.
_Kinds = dict[Hashable, Node]


def _kind(node: Node) -> Hashable:
    shape = node.via if isinstance(node, Element) else node.shape
    shape = shape.element if isinstance(shape, Array) else shape
    return isinstance(node, Element), shape and shape.type and shape.type.name


def _step(node: Node) -> int | None:
    """The size of its elements, if its block may be of any length."""
    if isinstance(node.shape, Array):
        return node.shape.element.size
    is_open = isinstance(node.shape, Record) and node.shape.is_resized
    return 1 if is_open or (isinstance(node, Element) and node.shape is None) else None


class Siblings:
    def __init__(
        self,
        memory: HeapMemory,
        stacks: StackById,
        claims: Mapping[int, Node],
        claimed: Sequence[int],
    ) -> None:
        """`claimed` has the blocks' addresses in `claims`, and may grow."""
        self._memory, self._stacks = memory, stacks
        self._claims, self._claimed, self._counted = claims, claimed, 0
        self._by_stack: dict[tuple[int, int], _Kinds] = defaultdict(dict)
        self._by_site: dict[tuple[Hashable, int], _Kinds] = defaultdict(dict)
        self._unresolved: dict[int, list[tuple[int, Node]]] = defaultdict(list)  # by size
        self._sites: dict[int, Hashable] = {}

    def like(self, stack: int, size: int) -> Node | None:
        """A block whose type is sure, if all those with this origin have one type."""
        self._count()
        for kinds in self._groups(stack, size) if stack else ():
            fitting = [node for node in kinds.values() if not size % (_step(node) or size or 1)]
            if kinds:
                return fitting[0] if len(kinds) == len(fitting) == 1 else None
        return None

    def _groups(self, stack: int, size: int) -> Iterator[_Kinds]:
        """The closest first."""
        for key in (size, _ANY_SIZE):
            yield self._by_stack.get((stack, key), {})
            for other, node in self._unresolved.pop(key, [])[:_MOST_STACKS]:
                self._by_site[self._site(other), key].setdefault(_kind(node), node)
            if self._by_site:
                yield self._by_site.get((self._site(stack), key), {})

    def _count(self) -> None:
        claims, origin = self._claims, self._memory.origin
        seen = set()
        for start in self._claimed[self._counted :]:
            node = claims[start]
            if node.fit > Fit.ELEMENTS or node.guess:
                continue
            stack, size = origin(start)
            if (key := (stack, size, node.shape, node.via)) not in seen:
                seen.add(key)
                for each in (size, _ANY_SIZE) if _step(node) else (size,):
                    if self._by_stack[stack, each].setdefault(_kind(node), node) is node:
                        self._unresolved[each].append((stack, node))
        self._counted = len(self._claimed)

    def _site(self, stack_id: int) -> Hashable:
        """The calls from the user's line inwards, since one line may allocate several things."""
        if stack_id not in self._sites:
            stack = self._stacks(stack_id)
            site = stack.origin if stack else None
            calls = stack.places[: stack.frames.index(site) + 1] if stack and site else stack_id
            self._sites[stack_id] = calls
        return self._sites[stack_id]
