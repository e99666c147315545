"""Answers what a block is, and what a word in it is called. Commands use the walk through this."""

from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property

from adidbg.heap.evidence import SlotBlock
from adidbg.heap.explain import StackById, describe_block
from adidbg.heap.objects.catalog import Catalog, shared_header
from adidbg.heap.objects.memory import HeapMemory
from adidbg.heap.objects.names import Name
from adidbg.heap.objects.nodes import Element, Fit, Node
from adidbg.heap.objects.shapes import Array, Container, Shape
from adidbg.heap.objects.starts import find_starts
from adidbg.heap.objects.type_names import template_arguments, tidied, type_name
from adidbg.heap.objects.walk import UNLIMITED, Walk
from adidbg.heap.pools import live_records, pool_block
from adidbg.heap.roots import Snapshot, root_areas
from adidbg.heap.stacks import StackResolver
from adidbg.heap.variable_names import VariableNames
from adidbg.model import Block, BlockType, Holder, Place
from adidbg.progress import PROGRESS


class HeapObjects:
    def __init__(
        self,
        snapshot: Snapshot,
        resolver: StackResolver,
        stacks: StackById,
        budget: int = UNLIMITED,
    ) -> None:
        """With a `budget` of steps, what lies beyond it is guessed or left unknown."""
        self.snapshot, self.stacks, self._budget = snapshot, stacks, budget
        heap = snapshot.heap
        self.memory = HeapMemory(snapshot.target, heap)
        self._catalog = Catalog(self.memory, heap.modules, resolver)
        self.variables = VariableNames(self._catalog, heap.header.runtime_base)
        self.areas = root_areas(snapshot)
        self._shape_name = cache(_shape_name)
        self._guesses: dict[tuple[int, int], BlockType | None] = {}

    def __del__(self) -> None:
        # Shapes refer to each other and to the memory, so only a collection would free that.
        self.memory.forget()

    @cached_property
    def walk(self) -> Walk:
        found = find_starts(self.snapshot, self.areas, self.variables, self.memory, self._budget)
        return Walk(self._catalog, self.memory, self.stacks, *found, self._budget)

    def reach(self, starts: Collection[int]) -> None:
        """Walks as far as it takes to tell about the blocks at these addresses, live or freed."""
        if not starts:
            return
        walk = self.walk
        walk.reach(starts)
        unreached = [each for each in starts if each not in walk.claims and self._is_live(each)]
        if unreached:
            # A block that no variable leads to may belong to another such block.
            slots = sum(span.used for span in self.snapshot.heap.spans())
            walk.adopt(self.memory.live_starts() if slots < walk.budget else unreached)

    def _is_live(self, start: int) -> bool:
        return (self.memory.find(start) or (0,))[0] == start

    def name_in_block(self, block: SlotBlock, within: int) -> Name | None:
        start, address = self.holder(block, within)
        node = self.walk.node_at(start, address)
        return self.variables.names.of(node, address) if node else None

    def holder(self, block: SlotBlock, within: int) -> tuple[int, int]:
        """The addresses of a block and a word in it: a pool's block, if one has the word."""
        heap, offset = self.snapshot.heap, block.offset + within
        if heap.header.pool_blocks and (pooled := live_records(heap.pool_index.at(offset))):
            block = pool_block(heap.layout, pooled[-1])
        return block.address, block.address + offset - block.offset

    def with_pools(self, starts: Iterable[int]) -> set[int]:
        """Those blocks, and the pools' blocks that are in them."""
        heap, found = self.snapshot.heap, set(starts)
        pooled = [pool_block(heap.layout, each) for each in live_records(heap.pool_records)]
        serials = {self.memory.block(each).serial for each in found} if pooled else ()
        records = zip(pooled, live_records(heap.pool_records), strict=True)
        return found | {block.address for block, record in records if record.outer in serials}

    def named_in_mapping(self, place: Place) -> Place:
        mapping = self.walk.mapping_at(place.address or 0)
        if place.address is None or place.holder is not Holder.MAPPING or mapping is None:
            return place
        self.walk.reach([mapping[0]])
        node = self.walk.node_in_mapping(place.address)
        if node is None:
            return place
        name = self.variables.names.of(node, place.address)
        # Mappings merge, so a word that is in no object may have nothing to do with the nearest.
        beyond = place.address >= node.address + (node.shape.size if node.shape else 0)
        return place._replace(name=name.text, role=name.role, guess=name.guess or beyond)

    def described(self, blocks: Iterable[SlotBlock]) -> list[Block]:
        """With their types."""
        blocks = list(blocks)
        self.reach([block.address for block in blocks])
        return list(map(self.describe, blocks))

    def describe(self, block: SlotBlock) -> Block:
        """With its type, as far as the walk has found that."""
        return describe_block(block, self.stacks).with_type(self.type_of(block))

    def type_of(self, block: SlotBlock) -> BlockType | None:
        if block.live:
            return self.type_at(block.address)
        pointer = self.walk.dangling.get(block.address)
        shape = pointer.target if pointer else None
        fits = shape is not None and shape.size == block.size
        # Its destructors have left a base class's vtable, and a pointer may be to a base.
        if shape and fits and shape.type and shape.type.is_record and not shape.has_vtable:
            return BlockType(self._shape_name(shape), False)
        if guess := self._guessed(block.address, block.allocated, block.size):
            return guess
        if shape is None or not 0 < shape.size <= block.size:
            return None
        is_record = shape.type and shape.type.is_record
        return BlockType(self._shape_name(shape) + "[]" * (not fits and not is_record), True)

    def type_at(self, start: int) -> BlockType | None:
        """Of a live block."""
        node = self.walk.claims.get(start)
        if node and node.fit == Fit.ELEMENTS and (whole := self._struct_around(node)):
            return BlockType(self._shape_name(whole), True)
        if node and node.fit <= Fit.ELEMENTS and not (node.guess or _has_vtable(node)):
            return BlockType(self._node_name(node), False)
        if name := self._catalog.classes.of(self.memory, start):
            held = template_arguments(name) if shared_header(name) else ()
            return BlockType(tidied(held[0]) if held else name, False)
        if node and node.fit <= Fit.ELEMENTS:
            return BlockType(self._node_name(node), node.guess)
        if guess := self._guessed(start, *self.memory.origin(start)):
            return guess
        return BlockType(self._node_name(node), True) if node and node.fit < Fit.NONE else None

    def _struct_around(self, node: Node) -> Shape | None:
        """What look like numbers or pointers may have been allocated as a struct."""
        if isinstance(node.shape, Array) and node.shape.element.size == 1:
            return None
        shape = self.walk.origins.shape(node.address, *self.memory.origin(node.address))
        return shape if shape and shape.type and shape.type.is_record else None

    def types_at(self, starts: Sequence[int]) -> list[BlockType | None]:
        """As `type_at`, for very many."""
        claims, types = self.walk.claims, list[BlockType | None]()
        known: dict[Shape | tuple[Shape, bool] | None, BlockType | None] = {}
        for start in starts:
            node = claims.get(start)
            if node is None or node.fit > Fit.EXACT or node.guess:
                types.append(self.type_at(start))
            else:
                key = (node.via, node.shape is None) if type(node) is Element else node.shape
                found = known.get(key)
                if found is None:
                    found = self.type_at(start)
                    known[key] = None if _has_vtable(node) else found
                types.append(found)
            if not len(types) & 0xFFF:
                PROGRESS.report("naming types", len(types), len(starts))
        return types

    def _guessed(self, start: int, stack: int, size: int) -> BlockType | None:
        if (stack, size) not in self._guesses:
            name = self._by_site(stack, size)
            self._guesses[stack, size] = BlockType(name, True) if name else None
        if guess := self._guesses[stack, size]:
            return guess
        shape = self.walk.origins.shape(start, stack, size)
        return BlockType(self._shape_name(shape), True) if shape else None

    def _by_site(self, stack: int, size: int) -> str | None:
        if sibling := self.walk.siblings.like(stack, size):
            return self._node_name(sibling)
        if container := self.walk.origins.container(stack):
            return self._storage_name(container, container.may_have_elements(size))
        return None

    def _node_name(self, node: Node) -> str:
        if isinstance(node, Element):
            return self._storage_name(node.via, node.shape is not None)
        return self._shape_name(node.shape)

    def _storage_name(self, container: Container, has_elements: bool) -> str:
        return f"{self._shape_name(container)} {container.storage_name(has_elements)}"


def _has_vtable(node: Node) -> bool:
    shape = node.shape.element if isinstance(node.shape, Array) else node.shape
    return node.fit != Fit.STORAGE and shape is not None and shape.has_vtable


def _shape_name(shape: Shape | None) -> str:
    if isinstance(shape, Array):
        return f"{_shape_name(shape.element)}[]"
    return type_name(shape.type if shape else None)
