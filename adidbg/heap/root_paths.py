"""Finds why a block is alive: the shortest path to it from each root that reaches it.

Any word that points into a live block counts, as in a search for leaks. Passing through a
container's own blocks adds nothing to a path's length, so that is the length which the user sees.
"""

from array import array
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from adidbg.heap.evidence import SlotBlock
from adidbg.heap.graph import Graph
from adidbg.heap.objects.names import Name
from adidbg.heap.objects.nodes import Element, Node, Root, Start
from adidbg.heap.objects.walk import Route
from adidbg.heap.objects.wrappers import owns
from adidbg.heap.references import PointerSearch
from adidbg.heap.slot_index import Scanner
from adidbg.heap.variable_names import Named
from adidbg.model import Block, Holder, Place, Role
from adidbg.progress import PROGRESS

_ENDS = 10  # of a long path, so many steps are given at each end
_MOST_RANKED = 1000  # holders of the block itself, and variables for each path that is wanted
_STEPS_FOR_CONTAINERS = 50_000
_MOST_DOUBTFUL = 20
_UNSEEN = -1
_FAR = 1 << 30  # a path that ends in a weak or unused pointer counts as longer than any other
_ORDER = (Holder.GLOBAL, Holder.THREAD_LOCAL, Holder.LOCAL)


class Step(NamedTuple):
    name: Name  # of the pointer, from the path's root on
    block: Block  # that it points to
    skipped: int = 0  # steps that are left out before this one


class RootPath(NamedTuple):
    root: Place
    steps: tuple[Step, ...]


class Reasons(NamedTuple):
    block: Block
    paths: tuple[RootPath, ...] = ()
    omitted: int = 0  # roots beyond the limit
    leftovers: int = 0  # roots that are no variable, if they are not among the paths
    others: tuple[Name, ...] = ()  # in blocks, and not the last step of any path
    holders: int = 0  # pointers to it in live blocks
    unreadable: int = 0


class _Held(NamedTuple):
    """A root's pointer."""

    distance: int
    rank: int
    slot: int
    value: int
    name: Callable[[], list[Named]]


class PathSearch:
    def __init__(self, search: PointerSearch, block: SlotBlock) -> None:
        self._objects, self._block = search.objects, block
        self._search, self._index, snapshot = search, search.index, search.objects.snapshot
        self._scanner = Scanner(snapshot.target, snapshot.heap.layout)
        self._graph = Graph(self._index, self._scanner, snapshot.regions)
        self._starts = self._graph.starts
        slots = len(self._index.live)
        self._distances = array("i", [_UNSEEN]) * (slots + 1)
        self._toward = array("i", [_UNSEEN]) * slots  # the next slot on the way; -1 for the block
        self._ranks = array("i", [0]) * slots  # of the holder that the way ends in

    def reasons(self, limit: int) -> Reasons:
        objects, graph, block = self._objects, self._graph, self._block
        edges = [
            e for e in graph.into(self._index.target(block.address)) if self._is_to(graph.values[e])
        ]
        edges = [edge for edge in edges if self._starts[graph.sources[edge]] != block.address]
        objects.reach([block.address, *(self._starts[graph.sources[e]] for e in edges)])
        weakness = {edge: self._weakness(edge) for edge in edges[:_MOST_RANKED]}
        edges[:_MOST_RANKED] = sorted(weakness, key=weakness.__getitem__)
        idle = {edge: None for edge in edges[:_MOST_RANKED] if weakness[edge][0]}
        objects.walk.go_on(_STEPS_FOR_CONTAINERS)
        self._spread([graph.sources[edge] for edge in edges if edge not in idle], 1)
        self._spread([graph.sources[edge] for edge in idle], _FAR)

        roots, total = self._roots(limit)
        named = [each for each in roots if not each[0].place.leftover]
        chosen, tried = self._paths(named or roots, limit)
        paths = tuple(path for path, _ in chosen)
        ends = {self._route(held)[-2:][0] for _, held in chosen}
        others = (e for e in edges[:_MOST_RANKED] if self._starts[graph.sources[e]] not in ends)
        names = dict.fromkeys(filter(None, map(self._holder_name, others)))
        told = {path.steps[-1].name.text for path in paths}
        first_names = {name.text: name for name in reversed(names) if name.text not in told}
        return Reasons(
            block=objects.describe(block),
            paths=paths,
            omitted=len(named or roots) - tried + total - len(roots),
            leftovers=len(roots) - len(named) if named else 0,
            others=tuple(islice((n for n in names if first_names.get(n.text) is n), limit)),
            holders=len(edges),
            unreadable=self._scanner.missing,
        )

    def _paths(
        self, roots: list[tuple[Named, _Held]], limit: int
    ) -> tuple[list[tuple[RootPath, _Held]], int]:
        """And how many roots were tried.

        To the graph a pool is one block, so with pools a way that cannot be walked is none.
        """
        has_pools = self._objects.snapshot.heap.header.pool_blocks
        found: list[tuple[RootPath, _Held]] = []
        doubtful, tried = found.copy(), 0
        for root, held in roots[: limit + _MOST_DOUBTFUL]:
            tried += 1
            named = root._replace(place=self._objects.named_in_mapping(root.place))
            steps = self._steps(named, held)
            vague = Name(f"{named.place.label}->...", guess=True)
            path = RootPath(
                named.place, steps or (Step(vague, self._objects.describe(self._block)),)
            )
            (found if steps or not has_pools else doubtful).append((path, held))
            if len(found) == limit:
                break
        return found or doubtful[:limit], tried

    def _is_to(self, value: int) -> bool:
        return (self._objects.memory.find(value) or (0,))[0] == self._block.address

    def _holder(self, edge: int) -> tuple[SlotBlock, int]:
        block = self._index.block(self._graph.sources[edge])
        return block, self._index.layout.offset_of(self._graph.places[edge]) - block.offset

    def _holder_name(self, edge: int) -> Name | None:
        """None for a link back from one of the block's own containers."""
        name = self._objects.name_in_block(*self._holder(edge))
        node = self._objects.walk.claims.get(self._starts[self._graph.sources[edge]])
        is_own = isinstance(node, Element) and self._is_to(node.holder)
        return None if name and name.role and is_own else name

    def _weakness(self, edge: int) -> tuple[bool, bool, bool]:
        """Whether it is weak or unused, is the library's, and is no owner.

        Of equally short paths, one that ends in an owner is the reason.
        """
        start, address = self._objects.holder(*self._holder(edge))
        node = self._objects.walk.node_at(start, address)
        field = self._objects.variables.names.field(node, address) if node else None
        role = field.role if field else None
        return role in (Role.WEAK, Role.UNUSED), bool(role), not (field and owns(field.shape))

    def _spread(self, holders: list[int], distance: int) -> None:
        """Goes backwards from holders that are so far from the block, a distance at a time."""
        first, following = self._graph.backward
        sources, starts, claims = self._graph.sources, self._starts, self._objects.walk.claims
        distances, toward, ranks = self._distances, self._toward, self._ranks
        level: list[int] = []

        def arrive(slot: int, distance: int) -> None:
            """What leads to a container's block is as near as that block is."""
            found = [slot]
            for inner in found:
                if type(claims.get(starts[inner])) is not Element:
                    level.append(inner)
                    continue
                for edge in self._graph.into(inner):
                    if distances[source := sources[edge]] == _UNSEEN:
                        distances[source], toward[source], ranks[source] = (
                            distance,
                            inner,
                            ranks[inner],
                        )
                        found.append(source)

        for rank, slot in enumerate(holders):
            if distances[slot] == _UNSEEN:
                distances[slot], ranks[slot] = distance, rank
                arrive(slot, distance)
        done = 1
        while level:
            current, level = level, []
            distance += 1
            for slot in current:
                edge = first[slot]
                while edge >= 0:
                    source, edge = sources[edge], following[edge]
                    if distances[source] == _UNSEEN and starts[source] != self._block.address:
                        distances[source], toward[source], ranks[source] = (
                            distance,
                            slot,
                            ranks[slot],
                        )
                        if type(claims.get(starts[source])) is Element:
                            arrive(source, distance)
                        else:
                            level.append(source)
                if not (done := done + 1) & 0xFFF:
                    PROGRESS.report("finding paths", done)

    def _held(self) -> Iterator[_Held]:
        claims = self._objects.walk.claims
        for value, name in self._search.in_roots():
            slot = self._index.target(value)
            if self._is_to(value):
                yield _Held(0, 0, _UNSEEN, value, name)
            elif (distance := self._distances[slot]) != _UNSEEN:
                is_free = type(claims.get(self._starts[slot])) is Element
                yield _Held(distance - is_free, 1 + self._ranks[slot], slot, value, name)

    def _roots(self, limit: int) -> tuple[list[tuple[Named, _Held]], int]:
        """The nearest pointer of each variable, and how many variables there may be."""
        held = sorted(self._held(), key=lambda each: each[:2])
        best: dict[object, tuple[Named, _Held]] = {}
        looked = 0
        for each in held:
            if len(best) >= limit + _MOST_RANKED:
                break
            looked += 1
            for named in each.name():
                key = named.variable.root if named.variable else named.place
                known = best.setdefault(key, (named, each))
                if (
                    known[0].place.role
                    and not named.place.role
                    and known[1].distance == each.distance
                ):
                    best[key] = named, each

        def order(root: tuple[Named, _Held]) -> tuple[bool, int, int]:
            (place, variable, _), held = root
            kind = _ORDER.index(place.holder) if place.holder in _ORDER else len(_ORDER)
            return bool(variable and variable.second), kind, held.distance

        return sorted(best.values(), key=order), len(best) + len(held) - looked

    def _route(self, held: _Held) -> list[int]:
        """The addresses of the blocks on the way."""
        slot, route = held.slot, []
        while slot != _UNSEEN:
            route.append(self._starts[slot])
            slot = self._toward[slot]
        return [*route, self._block.address]

    def _steps(self, named: Named, held: _Held) -> tuple[Step, ...]:
        objects, place, route = self._objects, named.place, self._route(held)
        start = named.variable
        if start is None:
            address = objects.memory.invent({0: held.value.to_bytes(8, "little")})
            start = Start(Root(place.label, address, None, guess=place.guess), (address, 8))
        walk = Route(objects.walk, objects.stacks, start, objects.with_pools(route))
        walk.reach([self._block.address])
        chain: list[Node] = []
        node, find = walk.claims.get(self._block.address), objects.memory.find
        while node and node.parent:
            if chain and find(node.anchor) == find(chain[-1].anchor):
                chain[-1] = node  # a step within a block is none
            elif not chain or not isinstance(node, Element):
                chain.append(node)
            node = node.parent
        skipped = max(len(chain) - 2 * _ENDS, 0)
        del chain[_ENDS : _ENDS + skipped]
        names = [objects.variables.names.leading_to(each) for each in reversed(chain)]
        found = (find(each.anchor) for each in reversed(chain))
        blocks = objects.described(objects.memory.block(each[0]) for each in found if each)
        return tuple(
            Step(name, block, skipped * (number == _ENDS))
            for number, (name, block) in enumerate(zip(names, blocks, strict=True))
        )
