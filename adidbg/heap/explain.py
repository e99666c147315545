"""Joins a diagnosis and its stacks into the errors that reports show."""

from collections.abc import Callable, Hashable

from adidbg import arch
from adidbg.abi import journal, uninit
from adidbg.abi.journal import Via
from adidbg.abi.memory_map import LINE
from adidbg.abi.operations import Family, Operation
from adidbg.abi.patch import Interceptor
from adidbg.heap.annotations import diagnose_annotated
from adidbg.heap.diagnose import Finding, asks_size, diagnose, memory_version
from adidbg.heap.evidence import Evidence, SlotBlock, decode_alignment
from adidbg.heap.stacks import StackResolver
from adidbg.model import (
    CLIENT_CHECK,
    Access,
    Blame,
    Block,
    Crash,
    HeapError,
    Kind,
    Stack,
    Successor,
    Unwritten,
    Use,
    Verdict,
)

StackById = Callable[[int], Stack | None]

_DEALLOCATORS = {Family.NEW: "delete", Family.NEW_ARRAY: "delete[]"}
_TOUCHES = (Operation.READ, Operation.WRITE, Operation.USE)
_INTERCEPTORS = {int(each): each.name.lower() for each in Interceptor}


def describe_block(block: SlotBlock, stack: StackById) -> Block:
    move = block.move
    return Block(
        serial=block.serial,
        address=block.address,
        size=block.size,
        version=block.version,
        live=block.live,
        family=block.family,
        allocated=stack(block.allocated) if block.allocated else None,
        freed=stack(block.freed) if block.freed and not block.live else None,
        pool=block.pool,
        alignment=block.alignment,
        successor=Successor(move.serial, move.address, move.size) if move else None,
    )


def describe_finding(finding: Finding, stack: StackById) -> Blame:
    block, owner, alternative = (
        describe_block(block, stack) if block else None
        for block in (finding.block, finding.owner, finding.alternative)
    )
    return Blame(block, owner, alternative, finding.doubt)


def _routine(error: journal.Error, machine: int) -> str | None:
    if error.operation == Operation.REALLOC:
        return "realloc"
    if error.operation == Operation.FREE and error.family == Family.ANY:
        return "pool free"
    if error.operation == Operation.FREE:
        sized = error.via == Via.MISMATCH and error.size != journal.NO_SIZE
        free = f"free{'_aligned' * bool(error.detail)}_sized" if sized else "free"
        return _DEALLOCATORS.get(Family(error.family), free)
    if error.via == Via.FAULT and error.detail:
        return "generated code"
    if error.via == Via.REQUEST:
        return CLIENT_CHECK
    if error.via == Via.SIGNAL:
        return "signal delivery"
    if error.via == Via.SYSCALL:
        return arch.syscall_name(machine, error.detail)
    return _INTERCEPTORS.get(error.detail) if error.via in (Via.INTERCEPTOR, Via.OVERLAP) else None


def _size(error: journal.Error) -> int | None:
    if error.via == Via.MISMATCH:
        return None if error.size == journal.NO_SIZE else error.size
    touches = error.operation in _TOUCHES and not asks_size(error)
    return error.size if touches and error.via != Via.FAULT else None


def _explains(block: Block | None, bad: int) -> bool:
    return block is not None and not (block.live and 0 <= block.offset_of(bad) < block.size)


def _is_within(inner: Stack, outer: Stack) -> bool:
    return inner.places[-len(outer.frames) :] == outer.places


def _unwritten(record: uninit.UseRecord, load: Stack | None, use: Stack) -> Unwritten:
    return Unwritten(
        use=Use[uninit.Use(record.use).name],
        loaded_from=record.loaded,
        load=load if load and load.frames and not _is_within(use, load) else None,
        field=record.field.partition(b"\0")[0].decode(errors="replace") or None,
        is_origin_lost=bool(record.is_origin_lost),
    )


def explain(evidence: Evidence, resolver: StackResolver) -> HeapError | Crash:
    def stack_by_id(stack_id: int, thread: int | None = None) -> Stack | None:
        raw = evidence.stack(stack_id, thread) if stack_id else None
        return resolver.resolve_allocation(raw, evidence.modules) if raw else None

    error, layout = evidence.error, evidence.layout
    release = error.operation in (Operation.FREE, Operation.REALLOC)
    resolve = resolver.resolve_allocation if release else resolver.resolve
    raw = evidence.stack(error.stack, error.thread)
    stack = resolve(raw, evidence.modules) if raw else Stack(())
    if error.operation == Operation.CRASH:
        return Crash(error.detail, error.address, stack, evidence.pid, evidence.command)

    marked = unwritten = None
    if annotation := evidence.annotation:
        kind, finding = diagnose_annotated(layout, error, annotation, evidence.blocks)
    elif use := evidence.use:
        origin = next((block for block in evidence.blocks if block.serial == use.serial), None)
        kind, finding = Kind.UMR, Finding(Verdict.VALID, origin)
        raw = evidence.stack(use.load_stack, error.thread)
        unwritten = _unwritten(use, raw and resolve(raw, evidence.modules), stack)
    else:
        kind, finding = diagnose(layout, error, evidence.blocks)
    blame = describe_finding(finding, stack_by_id)
    if annotation and annotation.serial and blame.block:
        allocated = stack_by_id(annotation.allocated, annotation.allocated_thread)
        freed = stack_by_id(annotation.freed, annotation.freed_thread)
        blame = blame._replace(block=blame.block._replace(allocated=allocated, freed=freed))
    # A red zone or a freed block speaks for itself.
    if annotation and not release and not _explains(blame.block, error.bad):
        marked = stack_by_id(annotation.marked, 0) or Stack(())
    bad = error.address if release else error.bad
    lines = tuple(map(layout.decode_line, evidence.entries)) if layout.in_heap(bad) else ()
    version = lines[len(lines) // 2].version if lines else None
    access = Access(
        operation=Operation(error.operation),
        address=error.address,
        size=_size(error),
        bad=bad,
        pointer_version=layout.version_of(error.address),
        memory_version=memory_version(layout, bad, evidence.blocks, version),
        routine=_routine(error, layout.record.machine),
        system_call=error.via == Via.SYSCALL,
        in_padding=error.via == Via.PADDING,
        alignment=decode_alignment(error.detail) if error.via == Via.MISMATCH else None,
        source=error.base if error.via == Via.OVERLAP else None,
    )
    return HeapError(
        kind=kind,
        stale=finding.verdict is Verdict.STALE,
        access=access,
        stack=stack,
        blame=blame,
        # A report has no other size of line, and the versions say nothing of these.
        lines=lines if layout.line_size == LINE and not (annotation or unwritten) else (),
        pid=evidence.pid,
        tid=error.tid,
        command=evidence.command,
        marked=marked,
        unwritten=unwritten,
    )


def identity(error: HeapError) -> Hashable:
    """Equal for errors that are reported as one: those of one kind at one place in the source."""
    return error.kind, error.stack.places
