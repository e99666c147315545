"""The input of a diagnosis: blocks, modules and stacks, from a record or a live heap."""

from typing import TYPE_CHECKING, NamedTuple

from adidbg.abi import journal, state

if TYPE_CHECKING:
    from adidbg.heap.address import HeapLayout, RawFrame


class SlotBlock(NamedTuple):
    """A block as its slot remembers it. It starts where the slot does."""

    address: int  # tagged with `version`
    offset: int
    slot_size: int
    age: int  # 0 for the slot's newest block
    depth: int  # how many earlier blocks the slot can remember
    serial: int
    size: int
    version: int
    live: bool
    family: state.Family
    allocated: int  # stack id, or 0
    freed: int
    pool: bool = False  # as journal.BlockFlag says
    protected: bool = False

    @property
    def end(self) -> int:
        return self.offset + self.size

    @property
    def slot_end(self) -> int:
        return self.offset + self.slot_size


def slot_field(record: state.Slot | journal.BlockRecord, name: str) -> int:
    word, shift, width = state.SLOT_BITS[name]
    return (record.low if word == "low" else record.high) >> shift & (1 << width) - 1


def slot_block(layout: "HeapLayout", record: journal.BlockRecord) -> SlotBlock | None:
    """Unpacks a slot's record; None if it holds no block."""
    if not record.low and not record.high:
        return None
    version = slot_field(record, "version")
    return SlotBlock(
        address=layout.pointer(record.offset, version),
        offset=record.offset,
        slot_size=record.slot_size,
        age=record.age,
        depth=record.depth,
        serial=slot_field(record, "serial"),
        size=slot_field(record, "size"),
        version=version,
        live=bool(slot_field(record, "live")) and record.age == 0,
        family=state.Family(slot_field(record, "family")),
        allocated=slot_field(record, "allocated"),
        freed=slot_field(record, "freed"),
        pool=bool(record.flags & journal.BlockFlag.POOL),
        protected=bool(record.flags & journal.BlockFlag.PROTECTED),
    )


class LoadedModule(NamedTuple):
    info: state.Module
    path: str
    note: str


# For a module that the runtime has not described, to be filled in as far as is known.
NO_INFO = state.Module._make([0] * len(state.Module._fields))


class RawStack(NamedTuple):
    thread: int
    frames: "tuple[RawFrame, ...]"  # innermost first


class Evidence(NamedTuple):
    """One ERROR record, decoded."""

    error: journal.Error
    layout: "HeapLayout"
    pid: int
    command: tuple[str, ...]
    entries: tuple[int, ...]  # of the shadow, around the bad byte's line
    blocks: tuple[SlotBlock, ...]
    stacks: dict[int, RawStack]  # by id
    modules: dict[int, LoadedModule]  # by index
