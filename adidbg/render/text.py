"""Reports as text. Functions return lines, with everything that came from the program escaped."""

import signal
from collections.abc import Iterable, Sequence

from adidbg.abi.memory_map import LINE
from adidbg.abi.operations import Family, Operation
from adidbg.abi.state import VERSION_FREE
from adidbg.elf.short_names import short_name
from adidbg.model import (
    Blame,
    Block,
    Crash,
    Doubt,
    HeapError,
    Kind,
    Leak,
    Line,
    Stack,
)
from adidbg.render.mismatches import ALLOCATORS, likely_cause, mismatch_text
from adidbg.render.stacks import frame_place as frame_place
from adidbg.render.stacks import frame_text as frame_text
from adidbg.render.stacks import stack_lines as stack_lines
from adidbg.render.statements import partners
from adidbg.render.uses import origin_remark, what_was_used
from adidbg.render.words import command_line, counted, printable, signal_name

MARKED = "the program had marked the memory as inaccessible"
_LEAK_KINDS = {
    "definite": "lost directly",
    "indirect": "lost indirectly",
    "possible": "possibly lost",
    "reachable": "never freed, but still reachable",
}


def block_name(block: Block) -> str:
    version = f", v{block.version}" if block.version else ""
    return f"block #{block.serial} ({counted(block.size, 'byte')}{version})"


def thread_name(stack: Stack) -> str:
    name = f" ({printable(stack.thread_name)})" if stack.thread_name else ""
    return f"thread {stack.thread}{name}"


def short_type(name: str | None) -> str:
    return printable(short_name(name or "?", is_function=False))


def type_text(typed: Block | Leak) -> str:
    return short_type(typed.type) + ", a guess" * typed.type_guess


def _by_thread(stack: Stack | None) -> str:
    return f" by {thread_name(stack)}" if stack and stack.thread else ""


def thread_start(stack: Stack) -> str:
    return f"{thread_name(stack)} was started{_by_thread(stack.started)}"


def _thread_lines(stacks: Iterable[Stack]) -> list[str]:
    lines = []
    for stack in stacks:
        if stack.started and stack.started.frames:
            lines += [f"  {thread_start(stack)}", *stack_lines(stack.started)]
    return lines


def move_text(block: Block) -> str:
    """To follow the words that say that it was freed."""
    if block.successor is None:
        return ""
    serial, address, size = block.successor
    return f", as realloc moved it to block #{serial} ({counted(size, 'byte')}) at {address:#x}"


def block_lines(block: Block, lead: str = "") -> list[str]:
    """A block's history. `lead` is the start of the sentence that names it."""
    cpp = block.family in (Family.NEW, Family.NEW_ARRAY)
    how = f" with {ALLOCATORS[block.family]}" if cpp else " from a pool" * block.pool
    lines = [f"  {lead}{block_name(block)}, allocated{how}{_by_thread(block.allocated)}"]
    lines += stack_lines(block.allocated)
    if not block.live:
        lines += [f"  freed{_by_thread(block.freed)}{move_text(block)}", *stack_lines(block.freed)]
    return lines


def position(address: int, block: Block) -> str:
    """Where an address is, as in "8 bytes into"."""
    offset = block.offset_of(address)
    if offset < 0:
        return f"{counted(-offset, 'byte')} before"
    if offset >= block.size:
        return f"{counted(offset - block.size, 'byte')} after"
    return f"{counted(offset, 'byte')} into"


def blame_lines(address: int, blame: Blame, *stacks: Stack) -> list[str]:
    """Which block `address` was meant for, who has the memory, and what is in doubt.

    It ends with the starts of the blocks' threads, and of those of `stacks`.
    """
    block, owner, alternative, doubt = blame
    lines = []
    if block:
        lines += block_lines(block, f"{position(address, block)} ")
        if doubt is Doubt.DISTANT:
            lines.append("  that block is a guess: it is the nearest with the pointer's version")
        elif doubt is Doubt.OVERWRITTEN:
            lines.append("  or the pointer is stale: older history of this memory was overwritten")
    elif doubt is Doubt.OVERWRITTEN:
        lines.append(
            "  the block it was made for is unknown: the history of this memory was overwritten"
            " (a higher --history keeps more)"
        )
    if owner:
        reused = block.offset_of(owner.address) == 0 if block else doubt is Doubt.OVERWRITTEN
        lines += block_lines(owner, f"the memory {'now ' if reused else ''}belongs to ")
    if alternative:
        place = position(address, alternative)
        lines += block_lines(alternative, f"the pointer's version also fits {place} ")
    return lines + _thread_lines(blame.threads(*stacks))


def neighbourhood(lines: tuple[Line, ...]) -> str:
    """Each line's version, with its valid bytes where a block ends in it."""
    cells = []
    for line in lines:
        partial = line.version != VERSION_FREE and 0 < line.valid < LINE
        version = "." if line.version is None else str(line.version)
        cells.append(f"{version}:{line.valid}" if partial else version)
    middle = len(cells) // 2
    cells[middle] = f"[{cells[middle]}]"
    return "  lines: " + " ".join(cells)


def versions(pointer: int | None, memory: int | None) -> str:
    """To follow an address; nothing if that is outside the heap."""
    name = {None: "never used", VERSION_FREE: "free"}.get(memory, f"v{memory}")
    return "" if pointer is None else f" (pointer v{pointer}, memory {name})"


def _what_happened(error: HeapError) -> str:
    access, block = error.access, error.blame.block
    if error.unwritten:
        return what_was_used(error, error.unwritten)
    compared = versions(access.pointer_version, access.memory_version)
    if access.source is not None:
        amount = counted(access.size or 0, "byte")
        return f"{access.routine} of {amount} to {access.address:#x} from {access.source:#x}"
    if access.is_release or access.routine == "malloc_usable_size":
        text = f"{access.routine} of {'the stale pointer ' * error.stale}{access.address:#x}"
        if error.kind is Kind.FMM and block:
            return text + mismatch_text(access, block)
        is_pool_block = block and block.pool and block.live and block.address == access.address
        if error.kind is Kind.BFM and is_pool_block:
            text += ", which came from a pool"
        elif error.kind is Kind.BFM:
            outside = access.pointer_version is None and access.routine != "pool free"
            text += ", which is not " + ("in the heap" if outside else "the start of a block")
        return text + compared
    verb = "write" if access.operation is Operation.WRITE else "read"
    text = verb if access.size is None else f"{verb} of {counted(access.size, 'byte')}"
    if access.routine:
        text += f" by {'the system call ' * access.system_call}{access.routine}"
    if error.stale:
        text += " through a stale pointer"
    return f"{text} at {access.address:#x}{compared}"


def remedy(error: HeapError) -> str | None:
    if error.kind is Kind.OLP:
        return "the source and the destination overlap, which only memmove allows"
    return likely_cause(error)


def headline(error: HeapError, number: int) -> str:
    what = printable(_what_happened(error))
    return f"ERROR {number} ({error.kind.name}, {error.kind.meaning}): {what}"


def _thread_and_process(event: HeapError | Crash, name_process: bool) -> list[str]:
    stack = event.stack
    parts = [thread_name(stack)] if stack.thread_name or stack.thread not in (None, 1) else []
    if name_process:
        parts.append(f"process {event.pid}: {command_line(event.command)}")
    return [f"  in {' of '.join(parts)}"] if parts else []


def error_lines(error: HeapError, number: int, *, name_process: bool = False) -> list[str]:
    access = error.access
    lines = [headline(error, number), *_thread_and_process(error, name_process)]
    if access.in_padding:
        lines.append(
            "  the write was earlier (--engine inline finds it); the changed padding was seen at"
        )
    lines += stack_lines(error.stack, context=1)
    if error.unwritten and error.unwritten.load:
        lines += ["  the bytes were loaded at", *stack_lines(error.unwritten.load)]
    if error.unwritten and (remark := origin_remark(error, error.unwritten)):
        lines.append(f"  {remark}:")
    if advice := remedy(error):
        lines.append(f"  {advice}")
    if access.bad > access.address and error.kind is not Kind.OLP:
        lines.append(f"  it goes wrong after {counted(access.bad - access.address, 'byte')}:")
    if error.marked is not None:
        lines += [f"  {MARKED}", *stack_lines(error.marked)]
    elif error.kind in (Kind.UAR, Kind.UAW):
        lines.append("  no block of this version has had the memory: a wild index or pointer")
    lines += blame_lines(access.bad, error.blame, error.stack)
    if any(line.version is not None for line in error.lines):
        lines.append(neighbourhood(error.lines))
    if error.times > 1:
        lines.append(f"  happened {error.times:,} times")
    return lines


def partner_lines(error: HeapError, number: int, partner: int) -> list[str]:
    """For the second of a statement's read and write, whose stacks error `partner` has shown."""
    block, origin = error.blame.block, error.stack.origin
    text = f"  by the same statement as error {partner}"
    text += f", at {frame_place(origin)}" if origin else ""
    text += f"; {position(error.access.bad, block)} block #{block.serial}" if block else ""
    times = [f"  happened {error.times:,} times"] * (error.times > 1)
    return [headline(error, number), text, *times]


def statement_lines(
    errors: Sequence[HeapError], number: int, *, name_process: bool = False
) -> list[str]:
    """An error in full, and then the other half of its statement if it has one."""
    lines = error_lines(errors[number - 1], number, name_process=name_process)
    for pair in partners(errors).items():
        if number in pair:
            other = sum(pair) - number
            lines += partner_lines(errors[other - 1], other, number)
    return lines


def crash_lines(crash: Crash, *, name_process: bool = False) -> list[str]:
    faulted = crash.signal in (signal.SIGSEGV, signal.SIGBUS)
    where = f" at address {crash.address:#x}" if faulted else ""
    return [
        f"CRASH: {signal_name(crash.signal)}{where} (not counted as a heap error)",
        *_thread_and_process(crash, name_process),
        *stack_lines(crash.stack, context=1),
        *_thread_lines([crash.stack]),
    ]


def leak_headline(leak: Leak, number: int | str) -> str:
    """`number` is the error's, or else the words to start with."""
    label = f"ERROR {number}" if isinstance(number, int) else number
    amount = f"{counted(leak.size, 'byte')} in {counted(leak.blocks, 'block')}"
    return f"{label} (MLK, memory leak): {amount} {_LEAK_KINDS[leak.memcheck_kind]}"


def leak_lines(leak: Leak, number: int | str, *, name_process: bool = False) -> list[str]:
    lines = [leak_headline(leak, number)]
    if name_process:
        lines.append(f"  in process {leak.pid}: {command_line(leak.command)}")
    if leak.type:
        lines.append(f"  of type {type_text(leak)}")
    if leak.held == "possible":
        lines.append("  every path here has a pointer into the middle of a block")
    if not leak.direct:
        lines.append("  only other leaked blocks point here")
    serials = [f"#{serial}" for serial in leak.serials] + ["..."] * (
        leak.blocks > len(leak.serials)
    )
    which = f"block{'s' * (leak.blocks > 1)} {', '.join(serials)} " if leak.serials else ""
    return [*lines, f"  {which}allocated at", *stack_lines(leak.allocated)]
