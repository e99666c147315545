"""Pointers and the places that hold them, as text and as JSON."""

import os
from collections.abc import Iterator

from adidbg.model import Block, Holder, Place, Reference, References, Role, Verdict
from adidbg.render.json import Object, block_json, frame_json
from adidbg.render.stacks import frame_place, function_name
from adidbg.render.text import type_text
from adidbg.render.words import counted, printable

_NAME_WIDTH = 32
_ROLES = {
    Role.INTERNAL: "in one of the library's own members",
    Role.UNUSED: "in bytes that it does not use now",
    Role.WEAK: "weak",
}


def place_name(place: Place) -> str:
    return printable(place.label)


def name_notes(role: Role | None, guess: bool) -> list[str]:
    return [*([_ROLES[role]] if role else []), *["the name is a guess"] * guess]


def origin_text(block: Block) -> str:
    return f", from {frame_place(block.origin)}" if block.origin else ""


def place_text(place: Place) -> str:
    if block := place.block:
        offset = block.offset_of(place.address or 0)
        kind = f" [{type_text(block)}]" if block.type and not place.name else ""
        return f"in block #{block.serial}{kind} at offset {offset}{origin_text(block)}"
    if place.holder is Holder.GLOBAL:
        return f"global in {printable(os.path.basename(place.module or ''))}"
    if place.holder is Holder.MAPPING:
        return "in the program's own mapping, or a library's thread-local"
    parts = [place.holder.value]
    if place.frame:
        parts[0] += f" of {function_name(place.frame)} at {frame_place(place.frame)}"
    if place.name and place.register:
        parts.append(f"in ${place.register}")
    if place.thread not in (None, 1):
        parts.append(f"thread {place.thread}")
    return ", ".join(parts)


def _target_text(reference: Reference, subject: Block | None) -> str:
    """What it points to, as far as that is not plain from the block that was asked about."""
    target = reference.target
    if target is None:
        return f"{reference.verdict.value.upper()}: its block is no longer remembered"
    offset = target.offset_of(reference.value)
    if subject and subject.serial == target.serial:
        return f"points {counted(offset, 'byte')} in" if offset else ""
    freed = target.freed.origin if target.freed else None
    return (
        f"{'STALE' if reference.verdict is Verdict.STALE else 'DANGLING'}:"
        f" {f'{offset} bytes into' if offset else 'made for'} block #{target.serial}, freed"
        + (f" at {frame_place(freed)}" if freed else "")
    )


def reference_lines(references: References, subject: Block | None, more: str) -> Iterator[str]:
    """Leftovers are only counted. `more` says how to list what a limit left out."""
    shown = [each for each in references.found if not each.place.leftover]
    width = min(max((len(place_name(each.place)) for each in shown), default=0), _NAME_WIDTH)
    for each in shown:
        place = each.place
        notes = [
            place_text(place),
            _target_text(each, subject),
            *name_notes(place.role, place.guess),
        ]
        yield f"    {place_name(place):<{width}}  {'; '.join(filter(None, notes))}"
    if rest := references.held - len(shown):
        yield f"    and {rest:,} more; {more}"
    if references.leftovers:
        copies = counted(references.leftovers, "copy", "copies")
        yield f"    ({copies} in registers or stack slots of no variable; --json has them)"
    if references.partial:
        yield "    (the heap or a mapping is large, and was left for `adi refs` to search)"
    if references.unreadable:
        yield f"    ({counted(references.unreadable, 'byte')} could not be read, and may hold more)"


def place_json(place: Place) -> Object:
    return {
        "holder": place.holder.value,
        "name": place.name,
        "address": None if place.address is None else hex(place.address),
        "register": place.register,
        "thread": place.thread,
        "frame": frame_json(place.frame) if place.frame else None,
        "module": place.module,
        "block": block_json(place.block, place.address),
        "leftover": place.leftover,
        "role": place.role and place.role.value,
        "guess": place.guess,
    }


def _reference_json(reference: Reference) -> Object:
    return {
        "value": hex(reference.value),
        "verdict": reference.verdict.value,
        "target": block_json(reference.target, reference.value),
        **place_json(reference.place),
    }


def references_json(references: References) -> Object:
    return {
        "total": references.total,
        "leftovers": references.leftovers,
        "omitted": references.total - len(references.found),
        "partial": references.partial,
        "unreadable_bytes": references.unreadable,
        "references": [_reference_json(each) for each in references.found],
    }
