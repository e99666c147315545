"""`adi protect` and `adi unprotect`: stop at any write to a block."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.abi.pools import REQUEST_FUNCTION, ApiCall, Protection, Refusal
from adidbg.commands.command import Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.engines.pool_hooks import runtime_function
from adidbg.errors import AdidbgError
from adidbg.heap.diagnose import check_pointer
from adidbg.heap.explain import describe_block
from adidbg.heap.state import HeapState
from adidbg.model import Block, Verdict
from adidbg.render.json import Object, block_json
from adidbg.render.text import block_name
from adidbg.render.words import counted

ONCE = Option("--once", "end the protection at the first access that stops")
READS = Option("--reads", "stop at reads too")

_REFUSALS: dict[int, tuple[str, str]] = {
    Refusal.TOO_MANY: ("too many blocks are protected", "`adi unprotect` some"),
    Refusal.NOT_CHECKABLE: (
        "this block's accesses are not checked",
        "`adi status` says why; a hardware watchpoint still works",
    ),
}


@dataclass(frozen=True)
class Protecting:
    block: Block
    protection: Protection

    def lines(self) -> Iterator[str]:
        which = "The next" if self.protection & Protection.ONCE else "Any"
        access = "access to" if self.protection & Protection.READS else "write to"
        yield f"{which} {access} {block_name(self.block)} will stop the program."

    def json(self) -> Object:
        return {
            "block": block_json(self.block),
            "reads": bool(self.protection & Protection.READS),
            "once": bool(self.protection & Protection.ONCE),
        }


@dataclass(frozen=True)
class Unprotected:
    blocks: int

    def lines(self) -> Iterator[str]:
        yield f"{counted(self.blocks, 'block')} no longer protected."

    def json(self) -> Object:
        return {"unprotected": self.blocks}


def _request(
    context: Context, heap: HeapState, service: ApiCall, address: int, protection: int
) -> int:
    host = context.process().host
    function = runtime_function(heap, REQUEST_FUNCTION)
    arguments = f"{service:d}, {address:#x}, 0, {protection:d}"
    return host.evaluate(f"((long (*)(long, long, long, long)){function:#x})({arguments})")


def _block(context: Context, heap: HeapState, expression: str) -> Block:
    address = context.address(expression)
    finding = check_pointer(heap.layout, address, 1, heap.blocks_around(address))
    if finding.verdict is not Verdict.VALID or finding.block is None:
        raise AdidbgError(f"{address:#x} is not in a live block", "`adi check` on it says why")
    return describe_block(finding.block, context.stacks(heap))


def protect(context: Context, arguments: Arguments) -> Protecting:
    heap = context.live_heap()
    block = _block(context, heap, arguments.operand)
    protection = Protection.WRITES
    for option, flag in ((ONCE, Protection.ONCE), (READS, Protection.READS)):
        protection |= flag if option in arguments else 0
    if refusal := _request(context, heap, ApiCall.PROTECT, block.address, protection):
        raise AdidbgError(*_REFUSALS.get(refusal, ("the block has just been freed", "try another")))
    return Protecting(block, protection)


def unprotect(context: Context, arguments: Arguments) -> Unprotected:
    heap = context.live_heap()
    address = _block(context, heap, arguments.operand).address if arguments.operand else 0
    return Unprotected(_request(context, heap, ApiCall.UNPROTECT, address, 0))


PROTECT = Command(
    name="protect",
    summary="Stop at any write to a block, through any version.",
    details=(
        "The write is reported as PMW, and a read under --reads as PMR. That lasts until\n"
        "`adi unprotect`, or until the block is freed. Other blocks are not affected."
    ),
    example="adi protect --once config",
    run=protect,
    operand="EXPR",
    options=(ONCE, READS),
    options_last=True,
)

UNPROTECT = Command(
    name="unprotect",
    summary="Remove the protection of a block, or of all.",
    details="This undoes `adi protect`, and the program's own calls of adi_protect.",
    example="adi unprotect config",
    run=unprotect,
    operand="[EXPR]",
)
