"""`heap`, `check` and `refs` for a process or core that never ran under adidbg."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from adidbg import arch
from adidbg.commands import check, heap, refs
from adidbg.commands.command import JSON, Answer, Arguments, CommandResult, Option
from adidbg.commands.context import Context
from adidbg.commands.roots import threads_of
from adidbg.errors import AdidbgError
from adidbg.heap.glibc.heap import Chunk, DamagedChunk, GlibcHeap
from adidbg.heap.glibc.references import ChunkSearch, Pointer, Wanted, Within
from adidbg.host import Host
from adidbg.memory_tags import TagSource, with_tag
from adidbg.model import Verdict
from adidbg.render.json import Object
from adidbg.render.references import place_json, place_name, place_text
from adidbg.render.words import counted

NOTICE = "glibc's own heap: no versions, no history"
_TAGGED_NOTICE = "the hardware's tags, with no history"

_MEANINGS = {
    Verdict.VALID: "is in a chunk that is in use, though the pointer may be older than that use",
    Verdict.FREED: "points to memory that is free",
    Verdict.OUT_OF_BOUNDS: "reaches a chunk's header",
    Verdict.UNALLOCATED: "points to heap memory that the program does not have",
    Verdict.UNTRACKED: "is in a part of the heap that is damaged or could not be walked",
    Verdict.NOT_HEAP: "is outside the heap",
}
_VERDICTS = {"freed": Verdict.FREED, "unused": Verdict.UNALLOCATED, "damaged": Verdict.UNTRACKED}


def _state(chunk: Chunk) -> str:
    return chunk.state + (f", {chunk.where}" if chunk.where else "")


def chunk_text(chunk: Chunk) -> str:
    size, tag = counted(chunk.size, "byte"), f", tag {chunk.version}" * bool(chunk.version)
    if chunk.state == "tagged":
        return f"the run of tag {chunk.version} at {chunk.address:#x} ({size})"
    return f"the chunk at {chunk.address:#x} ({size}, {_state(chunk)}{tag})"


def chunk_json(chunk: Chunk | None) -> Object | None:
    if chunk is None:
        return None
    return {
        "serial": None,
        **chunk._asdict(),
        "address": hex(with_tag(chunk.address, chunk.version)),
    }


def finding_lines(finding: DamagedChunk) -> Iterator[str]:
    yield f"damaged: the chunk at {finding.address:#x}: {finding.problem}"
    if finding.before:
        yield f"  most likely by an overflow of {chunk_text(finding.before)}, just before it"
    elif finding.chunk and finding.chunk.state == "freed" and "twice" not in finding.problem:
        yield "  most likely by a write after it was freed"


@dataclass(frozen=True)
class HeapCondition:
    """What every answer says of the heap as a whole."""

    findings: Sequence[DamagedChunk]
    caveats: Sequence[str]
    shown: int | None = 1
    has_tags: bool = False

    @classmethod
    def of(cls, walked: GlibcHeap, shown: int | None = 1) -> "HeapCondition":
        return cls(walked.findings(), list(walked.caveats()), shown, walked.tags is not None)

    def lines(self) -> Iterator[str]:
        for finding in self.findings[: self.shown]:
            yield from finding_lines(finding)
        if rest := len(self.findings) - len(self.findings[: self.shown]):
            yield f"and {counted(rest, 'more damaged chunk')}; `adi check --limit N` lists them"
        yield from (f"Note: {caveat}" for caveat in self.caveats)
        if self.has_tags:
            yield f"({_TAGGED_NOTICE}; `adidbg run` would say who allocated and freed each block)"
        else:
            yield f"({NOTICE}; `adidbg run` would have both)"

    def json(self) -> Object:
        damage = [
            {
                "address": hex(each.address),
                "problem": each.problem,
                "before": chunk_json(each.before),
            }
            for each in self.findings
        ]
        note = _TAGGED_NOTICE if self.has_tags else NOTICE
        return {"allocator": "glibc", "note": note, "damaged": damage, "caveats": self.caveats}

    def after(self, text: Sequence[str], fields: Object) -> Answer:
        return Answer([*text, *self.lines()], fields | self.json())


@dataclass(frozen=True)
class CheckedChunk:
    address: int
    size: int
    verdict: Verdict
    block: Chunk | None
    health: HeapCondition

    pointer_version = None
    memory_version = None

    def lines(self) -> Iterator[str]:
        yield f"{self.verdict.value}: {self.address:#x} {_MEANINGS[self.verdict]}"
        if chunk := self.block:
            offset = self.address - chunk.address
            place = f"{counted(abs(offset), 'byte')} {'before' if offset < 0 else 'into'}"
            yield f"  {place} {chunk_text(chunk)}"
        yield from self.health.lines()

    def json(self) -> Object:
        return {
            "verdict": self.verdict.value,
            "address": hex(self.address),
            "size": self.size,
            "pointer_version": None,
            "memory_version": None,
            "block": chunk_json(self.block),
            **self.health.json(),
        }


def applies(context: Context) -> bool:
    """Whether there is a process or core, and adidbg has had no part in it."""
    process = context.find_process()
    starting = context.session.on and not context.on_core
    return process is not None and not starting and context.find_heap() is None


def _walk(host: Host) -> GlibcHeap:
    tags = host.memory_tags() if isinstance(host, TagSource) else None
    return GlibcHeap(host, host.regions(), tags)


_walk_once: Callable[..., GlibcHeap] = lru_cache(1)(_walk)


def open_heap(context: Context) -> GlibcHeap:
    return (_walk_once if context.on_core else _walk)(context.process().host)


def _only(arguments: Arguments, *allowed: Option) -> None:
    for name in arguments.options.keys() - {JSON.name, *(each.name for each in allowed)}:
        raise AdidbgError(f"{name} does not apply to {NOTICE}", "run the program under adidbg")


def _totals(walked: GlibcHeap) -> tuple[str, Object]:
    count, size = walked.totals()
    text = f"{counted(count, 'live block')}, {counted(size, 'usable byte')}"
    fields = {"live_blocks": count, "live_bytes": size, "arenas": len(walked.arenas)}
    text += f", in {counted(len(walked.arenas), 'arena')}"
    if runs := sum(bool(each.version) for each in walked.runs):
        text += f"; {counted(runs, 'run')} of one tag in memory that is not glibc's"
    return text, dict(fields)


def _by_size(chunks: Iterator[Chunk], limit: int | None) -> tuple[list[str], Object]:
    sizes = Counter(chunk.size for chunk in chunks)
    groups = sorted(sizes.items(), key=lambda group: -group[0] * group[1])[:limit]
    lines = [f"{'blocks':>11}  {'bytes':>14}  size"]
    lines += [f"{count:>11,}  {size * count:>14,}  {size:,}" for size, count in groups]
    rows = [{"size": size, "blocks": count, "bytes": size * count} for size, count in groups]
    return lines, {"groups": rows, "omitted": len(sizes) - len(groups)}


def _heap(context: Context, arguments: Arguments) -> Answer:
    by_size = arguments.text(heap.BY) == "size"
    _only(arguments, heap.FREED, heap.SIZE, heap.LIMIT, *[heap.BY] * by_size)
    limit = arguments.limit(heap.LIMIT, heap.LISTED)
    wanted = arguments.text(heap.SIZE)
    sizes = None if wanted is None else heap.size_range(wanted)
    walked = open_heap(context)
    states = ("freed",) if heap.FREED in arguments else ("live", "damaged", "tagged")
    chunks = (c for c in walked.chunks() if c.state in states and (not sizes or c.size in sizes))
    line, fields = _totals(walked)
    if by_size:
        lines, groups = _by_size(chunks, limit)
        return HeapCondition.of(walked).after([line, *lines], fields | groups)
    shown = list(islice(chunks, limit))
    width, tag = (17, "  tag") if walked.tags else (14, "")
    lines = [f"{'address':<{width}}  {'size':>12}{tag}  arena  state"] * bool(shown)
    for each in shown:
        arena = "-" if each.arena is None else each.arena
        tag = tag and f"  {'-' if each.version is None else each.version:>3}"
        pointer = with_tag(each.address, each.version)
        lines.append(f"{pointer:<#{width}x}  {each.size:>12,}{tag}  {arena:>5}  {_state(each)}")
    more = next(chunks, None) is not None
    lines += ["and more; --limit N lists them"] * more
    fields |= {"more": more, "blocks": [chunk_json(each) for each in shown]}
    return HeapCondition.of(walked).after([line, *lines], fields)


def check_address(context: Context, address: int, size: int) -> CheckedChunk:
    check.require_bytes(size)
    walked, address = open_heap(context), address & arch.ADDRESS_MASK
    chunk = walked.chunk_at(address)
    if chunk is None:
        verdict = Verdict.UNTRACKED if walked.may_have(address) else Verdict.NOT_HEAP
    elif address < chunk.address or (chunk.live and address + size > chunk.address + chunk.size):
        verdict = Verdict.OUT_OF_BOUNDS
        # A size field is reached from the chunk before far more often than from its own.
        before = walked.chunk_at(chunk.address - 16) if address < chunk.address else None
        chunk = before if before and before.live else chunk
    else:
        verdict = _VERDICTS.get(chunk.state, Verdict.VALID)
    return CheckedChunk(address, size, verdict, chunk, HeapCondition.of(walked))


def audit(context: Context, arguments: Arguments) -> tuple[HeapCondition, str, Object]:
    _only(arguments, check.LIMIT)
    walked = open_heap(context)
    health = HeapCondition.of(walked, arguments.limit(check.LIMIT, check.LISTED))
    line, fields = _totals(walked)
    damage = counted(len(health.findings), "damaged chunk")
    line += f"; {damage}" if health.findings else "; the headers and free lists are sound"
    return health, line, {"ok": not health.findings, **fields}


def _check(context: Context, arguments: Arguments) -> Answer | CheckedChunk:
    if arguments.operand:
        size = arguments.number_or(check.SIZE, 1)
        return check_address(context, context.address(arguments.operand), size)
    health, line, fields = audit(context, arguments)
    return health.after([line], fields)


def find_pointers(context: Context, walked: GlibcHeap, wanted: Wanted) -> tuple[list[Pointer], int]:
    """And how many bytes could not be read."""
    host = context.process().host
    search = ChunkSearch(host, wanted)
    found = list(search.find(walked, host.regions(), threads_of(host), context.resolver))
    return found, search.unreadable


def holder_text(pointer: Pointer) -> str:
    if pointer.holder is None:
        return place_text(pointer.place)
    offset = (pointer.place.address or 0) - pointer.holder.address
    return f"at offset {offset} in {chunk_text(pointer.holder)}"


def _pointer_line(pointer: Pointer, subject: Chunk) -> str:
    inside = pointer.value - subject.address
    aim = f"; points {counted(inside, 'byte')} in" * bool(inside)
    return f"    {place_name(pointer.place):<16}  {holder_text(pointer)}{aim}"


def list_references(context: Context, arguments: Arguments) -> Answer:
    limit = arguments.limit(refs.LIMIT, refs.LISTED)
    address = context.address(arguments.operand) & arch.ADDRESS_MASK
    walked = open_heap(context)
    chunk = walked.chunk_at(address)
    if chunk is None:
        raise AdidbgError(f"{address:#x} is in no chunk of {NOTICE}", "`adi heap` lists them")
    wanted = Within(range(chunk.address, chunk.address + max(chunk.size, 1)))
    found, unreadable = find_pointers(context, walked, wanted)
    held = [each for each in found if not each.place.leftover]
    lines = [f"{counted(len(held), 'pointer')} to {chunk_text(chunk)}"]
    lines += [_pointer_line(each, chunk) for each in held[:limit]]
    if rest := len(held) - len(held[:limit]):
        lines.append(f"    and {rest:,} more; --limit N lists them")
    if unreadable:
        lines.append(f"    ({counted(unreadable, 'byte')} could not be read)")
    shown = sorted(found, key=lambda each: each.place.leftover)[:limit]
    fields = {
        "block": chunk_json(chunk),
        "total": len(found),
        "leftovers": len(found) - len(held),
        "omitted": len(found) - len(shown),
        "unreadable_bytes": unreadable,
        "references": [
            {"value": hex(each.value), **place_json(each.place), "block": chunk_json(each.holder)}
            for each in shown
        ],
    }
    return HeapCondition.of(walked).after(lines, dict(fields))


# By the name of the command that each stands in for.
STAND_INS: dict[str, Callable[[Context, Arguments], CommandResult]] = {
    "check": _check,
    "heap": _heap,
    "refs": list_references,
}
