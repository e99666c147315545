"""The commands for a core that has the hardware's tags, and never ran under adidbg."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from adidbg.abi.aarch64 import PC_BITS
from adidbg.commands import check, colors, examine, glibc, refs
from adidbg.commands.command import Answer, Arguments, CommandResult
from adidbg.commands.context import Context
from adidbg.commands.glibc import HeapCondition, chunk_json, chunk_text
from adidbg.errors import AdidbgError
from adidbg.heap.glibc.heap import Chunk, GlibcHeap
from adidbg.heap.glibc.mismatch import REACH, Cause, Mismatch, MismatchJudge
from adidbg.heap.glibc.references import Pointer, Stale, Within
from adidbg.memory_tags import (
    GRANULE,
    LAST_TAG,
    TAG_SHIFT,
    Fault,
    MemoryTags,
    TagSource,
    tag_of,
    untagged,
    with_tag,
)
from adidbg.model import Verdict
from adidbg.render.json import Object
from adidbg.render.palette import Terminal
from adidbg.render.references import place_json, place_name
from adidbg.render.words import counted

_HELD_SHOWN = 8
_MAP_ROWS = 8  # for each arena
_VERDICTS = {
    Cause.FREED: Verdict.FREED,
    Cause.REUSED: Verdict.STALE,
    Cause.OVERFLOW: Verdict.OUT_OF_BOUNDS,
}


def tags_of(context: Context) -> MemoryTags | None:
    host = context.process().host
    return host.memory_tags() if isinstance(host, TagSource) else None


def applies(context: Context) -> bool:
    return glibc.applies(context) and tags_of(context) is not None


def _open(context: Context) -> tuple[GlibcHeap, MemoryTags]:
    tags = tags_of(context)
    assert tags
    return glibc.open_heap(context), tags


def _position(address: int, chunk: Chunk) -> str:
    if address < chunk.address:
        return f"{counted(chunk.address - address, 'byte')} before {chunk_text(chunk)}"
    offset = address - chunk.address
    if offset < chunk.size:
        return f"{counted(offset, 'byte')} into {chunk_text(chunk)}"
    return f"{counted(offset - chunk.size, 'byte')} past the end of {chunk_text(chunk)}"


def _held_lines(
    pointers: Sequence[Pointer], note: Callable[[Pointer], str], limit: int | None, more: str
) -> Iterator[str]:
    held = [each for each in pointers if not each.place.leftover]
    for each in held[:limit]:
        notes = filter(None, (glibc.holder_text(each), note(each)))
        yield f"    {place_name(each.place):<16}  {'; '.join(notes)}"
    if rest := len(held) - len(held[:limit]):
        yield f"    and {rest:,} more; {more}"
    if leftovers := len(pointers) - len(held):
        copies = counted(leftovers, "copy", "copies")
        yield f"    ({copies} in registers or stack slots of no variable; --json has them)"


def _pointer_verdict(tags: MemoryTags, value: int) -> Verdict:
    if not tags.is_stale(value):
        return Verdict.VALID
    return Verdict.STALE if tags.at(untagged(value)) else Verdict.FREED


def _pointers_json(tags: MemoryTags, pointers: Sequence[Pointer], limit: int | None) -> Object:
    shown = sorted(pointers, key=lambda each: each.place.leftover)[:limit]
    return {
        "total": len(pointers),
        "leftovers": sum(each.place.leftover for each in pointers),
        "omitted": len(pointers) - len(shown),
        "references": [
            {
                "value": hex(each.value),
                "verdict": _pointer_verdict(tags, each.value).value,
                **place_json(each.place),
                "block": chunk_json(each.holder),
            }
            for each in shown
        ],
    }


@dataclass(frozen=True)
class CheckedTag:
    address: int
    size: int
    bad: int  # the first byte that does not have the pointer's tag, or else the first
    tags: MemoryTags
    here: Chunk | None
    mismatch: Mismatch | None
    health: HeapCondition

    @property
    def pointer_version(self) -> int:
        return tag_of(self.address)

    @property
    def memory_version(self) -> int | None:
        return self.tags.at(self.bad)

    @property
    def block(self) -> Chunk | None:
        """The one that the pointer was made for, or else the one that has its memory now."""
        mismatch = self.mismatch
        return mismatch.tagged_alike if mismatch and mismatch.cause is Cause.OVERFLOW else self.here

    @property
    def verdict(self) -> Verdict:
        """If the cause is not known, this says what the memory is now."""
        here = self.here
        if self.mismatch and self.mismatch.cause in _VERDICTS:
            return _VERDICTS[self.mismatch.cause]
        if here is None or self.memory_version is None or here.state == "damaged":
            return Verdict.UNTRACKED
        if self.bad < here.address:
            return Verdict.OUT_OF_BOUNDS
        if here.version:
            return Verdict.STALE if self.mismatch and self.pointer_version else Verdict.VALID
        return Verdict.FREED if here.state == "freed" else Verdict.UNALLOCATED

    @property
    def is_freed(self) -> bool:
        return self.mismatch is not None and self.mismatch.cause in (Cause.FREED, Cause.REUSED)

    def explanation(self) -> Iterator[str]:
        """What the mismatch means."""
        assert self.mismatch
        cause, here, alike, held = self.mismatch
        if cause is Cause.OVERFLOW and alike:
            yield f"heap overflow: {_position(self.bad, alike)}"
            if here and here != alike and here.address <= self.bad:
                yield f"  that is {_position(self.bad, here)}"
            return
        if cause is Cause.REUSED:
            is_run = here and here.state == "tagged"
            fate = "has been given another tag" if is_run else "has been reused"
            yield f"use after free: the pointer's block is gone, and its memory {fate}"
        elif cause is Cause.FREED:
            fate = "is still free" if here else "went back to the system"
            yield f"use after free: the pointer's block was freed, and its memory {fate}"
        elif not self.pointer_version:
            yield "cannot tell what happened: the pointer has no tag, and malloc's all have one"
        elif self.memory_version is None and self.tags.covers(self.bad):
            yield "cannot tell what happened: the core has lost the tags of that memory"
        else:
            yield "cannot tell whether the pointer's block is gone, or it has left a live one"
        if here:
            yield f"  the address is {_position(self.bad, here)}"
        if alike and cause is Cause.UNKNOWN:
            yield f"  it is {_position(self.bad, alike)}, which may have the tag by chance"
        elif alike:
            yield f"  a neighbour has the same tag, as one in 15 does: {chunk_text(alike)}"
        if any(not each.place.leftover for each in held):
            yield "  pointers to there, with that tag, are held in"
            yield from _held_lines(held, lambda _: "", _HELD_SHOWN, "`adi refs` lists them")

    def tag_text(self) -> str:
        memory = "no tag" if self.memory_version is None else f"tag {self.memory_version}"
        return f"the pointer has tag {self.pointer_version}, and the memory has {memory}"

    def lines(self) -> Iterator[str]:
        extent = f", for {counted(self.size, 'byte')}" * (self.size > 1)
        yield f"{self.verdict.value}: {self.address:#x}{extent}: {self.tag_text()}"
        if self.mismatch and self.pointer_version:
            yield from (f"  {line}" for line in self.explanation())
        elif self.here:
            yield f"  {_position(self.bad, self.here)}"
            if self.mismatch:
                yield "  an access would fault all the same: it needs a pointer with that tag"
        yield from self.health.lines()

    def json(self) -> Object:
        cause, _, alike, held = self.mismatch or (None, None, None, ())
        return {
            "verdict": self.verdict.value,
            "address": hex(self.address),
            "size": self.size,
            "pointer_version": self.pointer_version,
            "memory_version": self.memory_version,
            "cause": cause and cause.value,
            "block": chunk_json(self.block),
            "alternative": None if cause is Cause.OVERFLOW else chunk_json(alike),
            "held": _pointers_json(self.tags, held, None) if held else None,
            **self.health.json(),
        }


def concerns(context: Context, pointer: int) -> bool:
    """Whether it leads to tagged memory, or is tagged and leads to none at all."""
    (walked, tags), address = _open(context), untagged(pointer)
    if tags.covers(address):
        return True
    is_mapped = any(each.start <= address < each.end for each in context.process().host.regions())
    is_tagged = 0 < pointer >> TAG_SHIFT <= LAST_TAG and not address >> PC_BITS
    return walked.is_tagged and is_tagged and not is_mapped


def check_tag(context: Context, pointer: int, size: int) -> CheckedTag:
    check.require_bytes(size)
    (walked, tags), host = _open(context), context.process().host
    bad, mismatch = tags.first_mismatch(pointer, size), None
    if bad is not None:
        fault = host.fault() if isinstance(host, TagSource) else None
        access = fault if fault and fault.pointer == pointer else Fault(pointer, [pointer])
        reached = with_tag(bad, tag_of(pointer))
        near = Within(range(max(reached - REACH, with_tag(0, tag_of(pointer))), reached + REACH))
        others = glibc.find_pointers(context, walked, near)[0] if tag_of(pointer) else []
        mismatch = MismatchJudge(
            host, walked, tags, access._replace(pointer=reached), others
        ).judge()
    bad = untagged(pointer) if bad is None else bad
    here = walked.chunk_at(bad)
    return CheckedTag(pointer, size, bad, tags, here, mismatch, HeapCondition.of(walked))


def check_address(context: Context, pointer: int, size: int) -> CheckedTag | glibc.CheckedChunk:
    ask = check_tag if concerns(context, pointer) else glibc.check_address
    return ask(context, pointer, size)


def _stale_note(walked: GlibcHeap, pointer: Pointer) -> str:
    address = untagged(pointer.value)
    chunk = walked.chunk_at(address)
    return f"tag {tag_of(pointer.value)}" + (f", {_position(address, chunk)}" if chunk else "")


def stale_pointers(context: Context, limit: int | None) -> tuple[list[str], Object]:
    """Every pointer whose tag is not its memory's."""
    walked, tags = _open(context)
    found, unreadable = glibc.find_pointers(context, walked, Stale(tags))
    held = sum(not each.place.leftover for each in found)
    lines = [
        f"{counted(held, 'stale pointer') if held else 'No stale pointer'} in variables or blocks"
        + ", with a tag that the memory does not have:" * bool(held),
        *_held_lines(
            found, lambda p: _stale_note(walked, p), limit, "`adi check --limit N` lists them"
        ),
    ]
    if unreadable:
        lines.append(f"    ({counted(unreadable, 'byte')} could not be read, and may hold more)")
    return lines, _pointers_json(tags, found, limit) | {"unreadable_bytes": unreadable}


def _check(context: Context, arguments: Arguments) -> CommandResult:
    if arguments.operand:
        size = arguments.number_or(check.SIZE, 1)
        return check_address(context, context.address(arguments.operand), size)
    health, line, fields = glibc.audit(context, arguments)
    lines, dangling = stale_pointers(context, health.shown)
    is_ok = not health.findings and dangling["total"] == dangling["leftovers"]
    return health.after([line, *lines], fields | {"ok": is_ok, "dangling": dangling})


def _refs(context: Context, arguments: Arguments) -> Answer:
    pointer = context.address(arguments.operand)
    if not concerns(context, pointer):
        return glibc.list_references(context, arguments)
    (walked, tags), checked = _open(context), check_tag(context, pointer, 1)
    chunk, tag = checked.block, tag_of(pointer)
    is_own = checked.verdict in (Verdict.VALID, Verdict.OUT_OF_BOUNDS) or not tag
    if chunk is None or not is_own:
        # Where the block began and ended is forgotten, and its memory may be several chunks now.
        known = [
            untagged(each.value) for each in (checked.mismatch.held if checked.mismatch else ())
        ]
        start = min(checked.bad, *known, chunk.address if chunk else checked.bad)
        end = max(chunk.address + chunk.size if chunk else 0, checked.bad + 1)
        subject = f"with tag {tag} to {chunk_text(chunk) if chunk else 'memory that is unmapped'}"
    else:
        start, end = chunk.address, chunk.address + max(chunk.size, 1)
        subject = f"to {chunk_text(chunk)}"
    wanted = Within(range(start, end), range(1, LAST_TAG + 1) if is_own else [tag])
    found, unreadable = glibc.find_pointers(context, walked, wanted)

    def note(each: Pointer) -> str:
        inside = untagged(each.value) - (chunk.address if chunk else start)
        verdict = _pointer_verdict(tags, each.value)
        state = f"{'STALE' if verdict is Verdict.STALE else 'DANGLING'}: tag {tag_of(each.value)}"
        parts = [state] * (verdict is not Verdict.VALID)
        return "; ".join(parts + [f"points {counted(inside, 'byte')} in"] * (inside > 0))

    limit = arguments.limit(refs.LIMIT, refs.LISTED)
    lines = [f"{counted(sum(not each.place.leftover for each in found), 'pointer')} {subject}"]
    lines += _held_lines(found, note, limit, "--limit N lists them")
    if unreadable:
        lines.append(f"    ({counted(unreadable, 'byte')} could not be read)")
    fields: Object = {"block": chunk_json(chunk), "unreadable_bytes": unreadable}
    return HeapCondition.of(walked).after(lines, fields | _pointers_json(tags, found, limit))


def _tagged_pointer(context: Context, expression: str) -> tuple[int, MemoryTags]:
    pointer, tags = context.address(expression), _open(context)[1]
    if not tags.covers(untagged(pointer)):
        raise AdidbgError(f"the memory at {pointer:#x} has no tags", "give a pointer from malloc")
    return pointer, tags


def _examine(context: Context, arguments: Arguments) -> Answer:
    size = examine.byte_count(arguments, "examine")
    pointer, tags = _tagged_pointer(context, arguments.operand)
    first = pointer & -GRANULE
    found = tags.over(untagged(first), -(-(pointer % GRANULE + size) // GRANULE))
    fields: Object = {"address": hex(first), "versions": list(found), "line_size": GRANULE}
    return Answer(examine.rows(first, GRANULE, found), fields)


def _painted(terminal: Terminal, text: str, tag: int | None) -> str:
    return terminal.colorize_tag(text, tag) if tag else text


def _heap_map(walked: GlibcHeap, terminal: Terminal) -> Answer:
    groups: dict[str, list[int | None]] = {}
    for chunk in (each for each in walked.chunks() if each.state != "unused"):
        other = "mapped chunks" if chunk.live else "runs of one tag"
        name = other if chunk.arena is None else f"arena {chunk.arena}"
        groups.setdefault(name, []).append(chunk.version if chunk.state != "freed" else 0)
    length = max(8, (terminal.width - 2) // 8 * 8)
    lines = []
    for name, versions in groups.items():
        freed = versions.count(0)
        lines.append(f"{name}: {len(versions) - freed:,} in use, {freed:,} freed")
        marks = ("-" if tag is None else f"{tag:X}" if tag else "." for tag in versions)
        shown = islice(zip(marks, versions, strict=True), length * _MAP_ROWS)
        cells = [_painted(terminal, *each) for each in shown]
        lines += ["  " + "".join(cells[at : at + length]) for at in range(0, len(cells), length)]
        if rest := len(versions) - len(cells):
            lines.append(f"  and {rest:,} more; --json has them")
    legend = "each is a chunk, by address:", "1-F its tag, in hexadecimal", ". freed", "- no tag"
    lines += colors.wrapped(terminal, *legend)
    chunks = [{"group": name, "versions": list(each)} for name, each in groups.items()]
    return HeapCondition.of(walked).after(lines, {"chunks": chunks})


def _colors(context: Context, arguments: Arguments) -> Answer:
    terminal, count = colors.chosen(arguments)
    if not arguments.operand:
        return _heap_map(_open(context)[0], terminal)
    pointer, tags = _tagged_pointer(context, arguments.operand)
    length = colors.row_length(terminal, len(hex(pointer)) + 1)
    start = (pointer & -GRANULE) - count // 2 * GRANULE
    start &= -length * GRANULE if count >= 2 * length else -1
    found, own = tags.over(untagged(start), count), (pointer - start) // GRANULE
    cells = []
    for index, tag in enumerate(found):
        text = "-" if tag is None else str(tag or ".")
        cells.append(_painted(terminal, f"[{text:>2}]" if index == own else f" {text:>2} ", tag))
    known = [own, *(index for index, tag in enumerate(found) if tag)]
    rows = range(min(known) // length * length, max(known) + 1, length)
    lines = [
        f"{start + at * GRANULE:#x} {''.join(cells[at : at + length])}".rstrip() for at in rows
    ]
    lines += colors.wrapped(
        terminal,
        f"each is a {GRANULE}-byte granule:",
        "7 has tag 7",
        ". tag 0: free, or a header",
        "- has no tag",
        f"[ ] the pointer, of tag {tag_of(pointer)}",
    )
    fields: Object = {
        "address": hex(start),
        "pointer": hex(pointer),
        "pointer_version": tag_of(pointer),
        "line_size": GRANULE,
        "lines": [{"version": tag, "valid": GRANULE if tag else 0} for tag in found],
    }
    return Answer(lines, fields)


# By the name of the command that each stands in for.
STAND_INS: dict[str, Callable[[Context, Arguments], CommandResult]] = {
    "check": _check,
    "colors": _colors,
    "examine": _examine,
    "refs": _refs,
}
