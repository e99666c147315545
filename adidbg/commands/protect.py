"""`adi protect` and `adi unprotect`: stop at any write to a block."""

from adidbg.abi.pools import REQUEST_FUNCTION, ApiCall, Protection, Refusal
from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.engines.pool_hooks import runtime_function
from adidbg.errors import AdidbgError
from adidbg.heap.diagnose import check_pointer
from adidbg.heap.explain import describe_block
from adidbg.heap.state import HeapState
from adidbg.model import Block, Verdict
from adidbg.render.json import block_json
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


def _request(context: Context, heap: HeapState, call: ApiCall, address: int, flags: int) -> int:
    host = context.process().host
    function = runtime_function(heap, REQUEST_FUNCTION)
    arguments = f"{call:d}, {address:#x}, 0, {flags:d}"
    return host.evaluate(f"((long (*)(long, long, long, long)){function:#x})({arguments})")


def _block(context: Context, heap: HeapState, expression: str) -> Block:
    address = context.address(expression)
    finding = check_pointer(heap.layout, address, 1, heap.blocks_around(address))
    if finding.verdict is not Verdict.VALID or finding.block is None:
        raise AdidbgError(f"{address:#x} is not in a live block", "`adi check` on it says why")
    return describe_block(finding.block, context.stacks(heap))


def protect(context: Context, arguments: Arguments) -> Answer:
    heap = context.live_heap()
    block = _block(context, heap, arguments.operand)
    once, reads = ONCE in arguments, READS in arguments
    protection = Protection.WRITES | Protection.ONCE * once | Protection.READS * reads
    if refusal := _request(context, heap, ApiCall.PROTECT, block.address, protection):
        raise AdidbgError(*_REFUSALS.get(refusal, ("the block has just been freed", "try another")))
    access = f"{'The next' if once else 'Any'} {'access' if reads else 'write'}"
    text = f"{access} to {block_name(block)} will stop the program."
    return Answer([text], {"block": block_json(block), "reads": reads, "once": once})


def unprotect(context: Context, arguments: Arguments) -> Answer:
    heap = context.live_heap()
    address = _block(context, heap, arguments.operand).address if arguments.operand else 0
    count = _request(context, heap, ApiCall.UNPROTECT, address, 0)
    return Answer([f"{counted(count, 'block')} no longer protected."], {"unprotected": count})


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
