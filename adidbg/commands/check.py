"""`adi check EXPR`: says whether a pointer may be used."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.abi.journal import LINES_AROUND
from adidbg.abi.state import StateFlag
from adidbg.commands.command import FULL_STACKS, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.commands.roots import objects_of
from adidbg.commands.verify import Audit, audit
from adidbg.errors import AdidbgError
from adidbg.heap.annotations import first_inaccessible
from adidbg.heap.diagnose import check_pointer, memory_version
from adidbg.heap.references import PointerSearch
from adidbg.heap.state import HeapState
from adidbg.heap.unwritten import unwritten_in
from adidbg.model import Blame, Block, Line, References, Verdict
from adidbg.render.json import Object, blame_json
from adidbg.render.references import reference_lines, references_json
from adidbg.render.text import blame_lines, neighbourhood, type_text, versions
from adidbg.render.uses import ranges_json, unwritten_text
from adidbg.render.words import counted

SIZE = Option("--size", "check N bytes; the default is 1", "N")
LISTED = 40
LIMIT = Option("--limit", f"without EXPR, list N of each; default {LISTED}, and all in JSON", "N")

# The search for other copies of a dangling pointer must not make the answer slow.
_HELD_SHOWN, _HELD_BYTES = 8, 4 << 20
# Nor must the search for a type. A heap of up to `_HELD_BYTES` is walked whole.
_STEPS, _STEPS_IF_SMALL = 3000, 300_000

_MEANINGS = {
    Verdict.VALID: "may be used",
    Verdict.FREED: "points to memory that was freed",
    Verdict.STALE: "was made for a block that is freed, and another has the memory now",
    Verdict.OUT_OF_BOUNDS: "reaches beyond its block",
    Verdict.UNALLOCATED: "points to heap memory that no block of its version has had",
    Verdict.UNTRACKED: "is outside the tagged heap, perhaps in a block of the C library's own",
    Verdict.NOT_HEAP: "is outside the heap, and is not checked",
}


@dataclass(frozen=True)
class Checked:
    address: int
    size: int
    verdict: Verdict
    pointer_version: int | None
    memory_version: int | None
    blame: Blame
    around: tuple[Line, ...]
    inaccessible: int | None = None  # the first byte that the program has marked so
    held: References | None = None  # the pointers to its block, if that is freed
    # Offsets in its block. None without --uninit, or if the block is not live.
    unwritten: tuple[range, ...] | None = None

    @property
    def block(self) -> Block | None:
        """The block that the pointer was made for."""
        return self.blame.block

    def lines(self) -> Iterator[str]:
        extent = f", for {counted(self.size, 'byte')}," * (self.size > 1)
        text = f"{self.verdict.value}: {self.address:#x}{extent} {_MEANINGS[self.verdict]}"
        yield text + versions(self.pointer_version, self.memory_version)
        if self.inaccessible is not None:
            yield f"  but the program has marked {self.inaccessible:#x} as inaccessible"
        if self.verdict is Verdict.VALID and _clash(self.pointer_version, self.memory_version):
            yield "  but its line has been given another version, so an access would be reported"
        if self.unwritten is not None:
            yield f"  {unwritten_text(self.unwritten)}"
        for block in (self.blame.block, self.blame.owner):
            if block and block.type:
                verb = "is" if block.live else "was"
                yield f"  block #{block.serial} {verb} of type {type_text(block)}"
        yield from blame_lines(self.address, self.blame)
        if self.held and (self.held.total or self.held.partial):
            yield "  pointers to the freed block are still held in"
            yield from reference_lines(self.held, self.block, "`adi refs` lists them")
        if any(line.version is not None for line in self.around):
            yield neighbourhood(self.around)

    def json(self) -> Object:
        return {
            "verdict": self.verdict.value,
            "address": hex(self.address),
            "size": self.size,
            "pointer_version": self.pointer_version,
            "memory_version": self.memory_version,
            "inaccessible": None if self.inaccessible is None else hex(self.inaccessible),
            **blame_json(self.address, self.blame),
            "held": references_json(self.held) if self.held else None,
            **({} if self.unwritten is None else {"unwritten": ranges_json(self.unwritten)}),
        }


def _clash(pointer: int | None, memory: int | None) -> bool:
    """As after `adi assign`. Versions 0 and 15 match every other."""
    return pointer != memory and not {pointer, memory} & {None, 0, 15}


def _may_be_untracked(heap: HeapState, address: int) -> bool:
    in_module = any(m.loaded and m.start <= address < m.end for m in heap.module_infos())
    return bool(address and heap.header.flags & StateFlag.UNTRACKED_BLOCKS) and not in_module


def require_bytes(size: int) -> None:
    if size < 1:
        raise AdidbgError(f"--size {size} checks nothing", "give 1 or more")


def check_address(context: Context, address: int, size: int) -> Checked:
    require_bytes(size)
    heap = context.heap()
    layout = heap.layout
    if not layout.in_heap(address):
        verdict = Verdict.UNTRACKED if _may_be_untracked(heap, address) else Verdict.NOT_HEAP
        marked = first_inaccessible(heap, address, size, 0)
        return Checked(address, size, verdict, None, None, Blame(), (), marked)
    blocks = heap.blocks_around(address)
    finding = check_pointer(layout, address, size, blocks)
    first = address - LINES_AROUND * layout.line_size
    around = tuple(heap.true_lines(first, 2 * LINES_AROUND + 1))
    version = around[LINES_AROUND].version
    freed = finding.block if finding.block and not finding.block.live else None
    valid = finding.block if finding.verdict is Verdict.VALID else None
    is_small = sum(span.used * span.slot_size for span in heap.spans()) <= _HELD_BYTES
    objects = objects_of(context, heap, _STEPS_IF_SMALL if is_small else _STEPS)
    blamed = finding.block, finding.owner, finding.alternative
    objects.reach([each.address for each in blamed if each])
    block, owner, alternative = (each and objects.describe(each) for each in blamed)
    return Checked(
        address=address,
        size=size,
        verdict=finding.verdict,
        pointer_version=layout.version_of(address),
        memory_version=memory_version(layout, address, blocks, version),
        inaccessible=first_inaccessible(heap, address, size, valid.serial) if valid else None,
        blame=Blame(block, owner, alternative, finding.doubt),
        around=around,
        held=PointerSearch(objects).nearby(freed, _HELD_SHOWN, _HELD_BYTES) if freed else None,
        unwritten=unwritten_in(heap, finding.block, address, size),
    )


def run(context: Context, arguments: Arguments) -> Checked | Audit:
    size = arguments.number_or(SIZE, 1)
    if not arguments.operand:
        if SIZE in arguments:
            raise AdidbgError("--size needs a pointer", "try `adi check --size 8 EXPR`")
        return audit(context, arguments.limit(LIMIT, LISTED))
    return check_address(context, context.address(arguments.operand), size)


COMMAND = Command(
    name="check",
    summary="Say whether a pointer may be used, and if not, why; or audit the whole heap.",
    details=(
        "EXPR is a pointer, an address, or #N for the block with that serial number.\n"
        "Names the block that the pointer was made for, who freed it, who has the memory now, and\n"
        "where the pointer is still held. With --uninit, it lists the bytes never written.\n"
        "Without EXPR, compares the shadow with the blocks' records, and lists the dangling\n"
        "pointers in registers, locals, globals and live blocks."
    ),
    example="adi check --size 8 node->next",
    run=run,
    operand="[EXPR]",
    options=(SIZE, LIMIT, FULL_STACKS),
    walks_heap=True,
)
