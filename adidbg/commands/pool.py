"""`adi pool`: checks a custom allocator's blocks, by breakpoints on its functions."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass

from adidbg import arch
from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context, Process
from adidbg.engines.debuggee import require_x86
from adidbg.engines.pool_hooks import ALLOCATORS, PoolAllocator
from adidbg.errors import AdidbgError
from adidbg.heap.pools import live_records, shared_lines
from adidbg.heap.state import HeapState
from adidbg.render.json import Object
from adidbg.render.words import counted, printable

SIZE_ARGUMENT = Option("--size-arg", "which argument of ALLOC is the size; default 1", "N")
POINTER_ARGUMENT = Option("--pointer-arg", "which argument of FREE is the block; default 1", "N")
SIZE = Option("--size", "every block has N bytes, and ALLOC takes no size", "N")


@dataclass(frozen=True)
class PoolStatus:
    """For `adi status`."""

    live_blocks: int
    shared_lines: int
    untagged: int  # blocks so far
    protected: list[int]  # serials
    not_found: list[str]  # functions that `adi pool` named

    def lines(self) -> Iterator[str]:
        if self.live_blocks or self.untagged:
            yield (
                f"Pools: {counted(self.live_blocks, 'live block')};"
                f" {counted(self.shared_lines, 'line')} shared between blocks;"
                f" {counted(self.untagged, 'block')} left untagged"
            )
        if self.protected:
            serials = " ".join(f"#{serial}" for serial in self.protected[:20])
            yield f"Protected: {serials}{' ...' * (len(self.protected) > 20)}"
        if self.not_found:
            yield f"Warning: `adi pool` is not yet watching {printable(', '.join(self.not_found))}"

    def json(self) -> Object:
        return asdict(self)


def pool_status(process: Process, heap: HeapState) -> PoolStatus:
    return PoolStatus(
        len(live_records(heap.pool_records)),
        shared_lines(heap.pool_records, heap.layout.line_size),
        heap.header.pool_blocks_untagged,
        [each.serial for each in heap.protections()],
        [name for each in ALLOCATORS for name in process.engine.pools.missing(each)],
    )


def _position(arguments: Arguments, option: Option) -> int:
    number = arguments.number_or(option, 1)
    if not 1 <= number <= len(arch.ARGUMENTS):
        raise AdidbgError(
            f"{option.name} {number} names no argument that is passed in a register",
            "count from 1 to 6, with a method's `this` as 1",
        )
    return number


def run(context: Context, arguments: Arguments) -> Answer:
    require_x86("`adi pool`", "mark the blocks with adi.h")
    names = arguments.operand.split()
    if len(names) != 2 or names[0] == names[1]:
        raise AdidbgError("`adi pool` needs two functions", f"try `{COMMAND.example}`")
    if SIZE in arguments and (SIZE_ARGUMENT in arguments or not arguments.number(SIZE)):
        raise AdidbgError("--size must be 1 or more, and without --size-arg", "give one of them")
    allocator = PoolAllocator(
        names[0],
        names[1],
        _position(arguments, SIZE_ARGUMENT),
        _position(arguments, POINTER_ARGUMENT),
        arguments.number(SIZE) or 0,
    )
    process = context.find_process()
    heap = context.live_heap() if process else None
    ALLOCATORS[:] = [each for each in ALLOCATORS if not {each.allocate, each.free} & {*names}]
    ALLOCATORS.append(allocator)
    if process and heap:
        process.engine.pools.arm(heap)
    pending = not process or bool(process.engine.pools.missing(allocator))
    both = printable(" and ".join(names))
    if pending:
        text = f"Blocks will be checked once {both} are loaded; `adi status` shows if they are."
    else:
        text = f"New blocks of {both} are checked from now on."
    return Answer([text], {**allocator._asdict(), "pending": pending})


COMMAND = Command(
    name="pool",
    summary="Check a custom allocator's blocks, with no change to its source.",
    details=(
        "Breaks on the two functions, silently, in this run and later ones. What ALLOC returns is\n"
        "tagged, and FREE gets the pointer back as ALLOC made it. Calls that were inlined are\n"
        "not seen. Arguments count from 1, and a method's `this` is the first."
    ),
    example="adi pool pool_alloc pool_free --size-arg 2 --pointer-arg 2",
    run=run,
    operand="ALLOC FREE",
    options=(SIZE_ARGUMENT, POINTER_ARGUMENT, SIZE),
    options_last=True,
)
