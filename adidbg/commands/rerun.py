"""`adi rerun`: runs the program again, as far as the allocation or the free of a block."""

from contextlib import suppress

from adidbg.catch.blocks import DIVERGED, site_text
from adidbg.catch.catchpoint import NOUNS
from adidbg.catch.rerun import Counter, Goal, Rerun
from adidbg.commands.command import Answer, Arguments, Command
from adidbg.commands.context import Context
from adidbg.engines.pool_hooks import ALLOCATORS
from adidbg.errors import AdidbgError
from adidbg.heap.explain import describe_block
from adidbg.heap.identity import Count, call_path, count_at_stack
from adidbg.host import Launcher
from adidbg.model import Block, HeapError
from adidbg.render.words import counted, printable


def _target(context: Context, expression: str) -> tuple[Block, HeapError | None]:
    """The block, and the last error if that is about it."""
    error = context.session.last_error
    blamed = error.blame.block if error else None
    if expression:
        block = describe_block(context.block(expression), context.stacks(context.heap()))
        about_it = blamed and (blamed.serial, blamed.address) == (block.serial, block.address)
        return block, error if about_it and error and _is_of_this_process(context, error) else None
    if blamed is None:
        why = "the last error is about no block" if error else "there has been no error"
        raise AdidbgError(why, "name a block, as in `adi rerun alloc node`")
    return blamed, error


def _is_of_this_process(context: Context, error: HeapError) -> bool:
    heap, block = context.find_heap(), error.blame.block
    if not (heap and block and heap.header.pid == error.pid):
        return False
    return any(each.serial == block.serial for each in heap.blocks_around(block.address))


def _count_here(context: Context, block: Block) -> Count | None:
    counter = context.session.catches.counter
    if counter and counter.counts(block):
        nth = context.manager().position_in_log(counter.filter, block.serial)
        if nth:
            return Count(nth, same_size=True)
    # `adi pool` may have begun to mark blocks at a point that the next run will not.
    return None if block.pool and ALLOCATORS else count_at_stack(context.heap(), block)


def _run_to(context: Context, launcher: Launcher, goal: Goal) -> None:
    with context.session.catches.running_to(goal):
        launcher.restart()


def _count_by_running(
    context: Context, launcher: Launcher, block: Block, error: HeapError | None
) -> Count:
    catches = context.session.catches
    catches.counter = counter = Counter(block, error)
    if error is None:
        raise AdidbgError(
            f"the heap cannot tell which of the blocks from {site_text(block.allocated)} this is",
            "they will be counted from the next `run` on, so come back here and repeat this",
        )
    try:
        launcher.say(f"Running to the error once more, to count the blocks before #{block.serial}.")
        _run_to(context, launcher, counter)
        again = counter.recurrence and counter.recurrence.blame.block
        if again and counter.counts(again) and (count := _count_here(context, again)):
            catches.counts[again] = count
            return count
    finally:
        catches.counter = catches.goal = None
        if context.find_heap():
            context.manager().subscribe()
    if counter.is_in_child:
        raise AdidbgError(
            "the error is in a child process, which the debugger does not follow",
            "`set follow-fork-mode child`, or in lldb"
            " `settings set -g target.process.follow-fork-mode child`, and repeat this",
        )
    what = "came with another block" if counter.recurrence else "has not come again"
    advice = "`adi catch` takes blocks by --site and --size"
    raise AdidbgError(
        f"{DIVERGED}, and block #{block.serial} was not found: the error {what}", advice
    )


def run(context: Context, arguments: Arguments) -> Answer:
    event, _, expression = (part.strip() for part in arguments.operand.partition(" "))
    if event not in NOUNS:
        raise AdidbgError("`adi rerun` takes `alloc` or `free`", "try `adi rerun free`")
    launcher, catches = context.launcher, context.session.catches
    if launcher is None or context.on_core:
        raise AdidbgError("a core cannot run", "`run` the program in a debugger")
    if not context.session.on:
        raise AdidbgError("checking is off for the next run", "run `adi start`")
    block, error = _target(context, expression)
    if not call_path(block.allocated):
        raise AdidbgError(
            f"block #{block.serial} has no stack to be recognised by",
            "`adi set num-callers 24`, and `run` again",
        )
    count = None if expression else catches.counts.get(block)
    if count is None and (error is None or _is_of_this_process(context, error)):
        count = _count_here(context, block)
    count = catches.counts[block] = count or _count_by_running(context, launcher, block, error)

    goal = Rerun(event, block, count, error)
    _run_to(context, launcher, goal)
    lines, note = [], None
    if not goal.arrived:
        if goal.is_past or not context.find_heap():
            note, catches.goal = goal.failure(), None
        else:
            note = f"the program has stopped before the {NOUNS[event]}; `continue` goes on to it"
        lines.append(f"adidbg: warning: {printable(note)}")
    if goal.passed:
        lines.append(f"Passed {counted(goal.passed, 'error')} on the way; see `adi errors`.")
    if context.find_heap():
        context.manager().subscribe()
    serial = goal.tracker.serial if goal.arrived else None
    if serial:
        with suppress(AdidbgError):
            context.address(f"#{serial}")  # for gdb's window, which shows the last one asked about
    diverged = goal.diverged(ended=catches.goal is None)
    fields = {"arrived": goal.arrived, "serial": serial, "diverged": diverged, "note": note}
    return Answer(lines, dict(fields))


COMMAND = Command(
    name="rerun",
    summary="Run the program again, and stop where a block is allocated or freed.",
    details=(
        "Without EXPR, the block is that of the last error. It is recognised by its stack, its\n"
        "size and its count at that stack, since serial numbers can change. If the new run does\n"
        "not have it, adidbg says so, and stops at no other. Breakpoints and errors on the way\n"
        "do not stop the program."
    ),
    example="adi rerun free",
    run=run,
    operand="alloc|free [EXPR]",
    words={"": ("alloc", "free")},
)
