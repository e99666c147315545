"""Words what is wrong with a mismatched release, and its likely cause."""

from adidbg.abi.operations import Family
from adidbg.model import Access, Block, HeapError, Kind
from adidbg.render.words import counted

ALLOCATORS = {Family.MALLOC: "malloc", Family.NEW: "new", Family.NEW_ARRAY: "new[]"}
_DEALLOCATORS = {Family.NEW: "delete", Family.NEW_ARRAY: "delete[]"}
_COUNTED = "the pointer is past the count that new[] keeps before the elements; use delete[]"
_THROUGH_BASE = "the object is deleted through a pointer to a base class with no virtual destructor"


def _is_other_family(access: Access, block: Block) -> bool:
    operator = access.routine if access.routine in _DEALLOCATORS.values() else None
    return operator != _DEALLOCATORS.get(block.family)


def _has_wrong_size(access: Access, block: Block) -> bool:
    return access.size not in (None, block.size)


def mismatch_text(access: Access, block: Block) -> str:
    """To follow the routine and the address."""
    if _is_other_family(access, block):
        return f", which came from {ALLOCATORS.get(block.family, 'a pool')}"
    if _has_wrong_size(access, block):
        return f" with a size of {access.size:,}, but the block has {counted(block.size, 'byte')}"
    given, made = (
        f"an alignment of {each:,}" if each else "no alignment"
        for each in (access.alignment, block.alignment)
    )
    return f" with {given}, but the block was allocated with {made}"


def likely_cause(error: HeapError) -> str | None:
    access, block = error.access, error.blame.block
    if block is None or not block.live or error.kind not in (Kind.FMM, Kind.BFM):
        return None
    offset = block.offset_of(access.address)
    if _is_other_family(access, block):
        counted_array = error.kind is Kind.FMM and offset > 0
        return _COUNTED if counted_array else None
    if access.routine != "delete":
        return None
    inside = error.kind is Kind.BFM and 0 < offset < block.size
    if inside or (access.size is not None and access.size < block.size):
        return f"the likely cause: {_THROUGH_BASE}"
    return None
