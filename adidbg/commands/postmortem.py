"""The summary on opening a core: its process, what it lacks, and why the program died."""

import signal
from collections.abc import Iterator
from contextlib import suppress

from adidbg import arch
from adidbg.commands import glibc, tagged
from adidbg.commands.check import check_address
from adidbg.commands.context import Context
from adidbg.cores.host import CoreHost
from adidbg.elf.notes import Signal
from adidbg.errors import AdidbgError
from adidbg.memory_tags import tag_of, untagged
from adidbg.model import Verdict
from adidbg.process.procfs import DELETED
from adidbg.render.text import stack_lines, statement_lines
from adidbg.render.words import counted, printable, signal_name
from adidbg.target import MIN_PAGE, read_string, read_word

_FAULTS = (signal.SIGSEGV, signal.SIGBUS)
# A debugger that makes a core names the signal by which it holds the process.
_NOT_FATAL = (signal.SIGSTOP, signal.SIGTRAP, signal.SIGINT)
_SI_KERNEL = 0x80
_ASYNCHRONOUS_TAG_FAULT, _TAG_FAULT = 8, 9  # SEGV_MTEAERR, SEGV_MTESERR
_NAMED_FILES = 3
_STALE_SHOWN = 8
_WIDEST_ACCESS = 64


def warnings(host: CoreHost) -> Iterator[str]:
    core = host.core
    if core.truncated:
        amount = f" ({core.size:,} of {core.full_size:,} bytes)" * (core.size < core.full_size)
        yield f"the core is truncated{amount}; answers come from what it still holds"
    missing = [path for path in core.modules if not core.find(path)]
    if core.executable in missing:
        yield (
            f"the program {missing.pop(0).removesuffix(DELETED)} is missing, or is another build,"
            " so its frames and globals have no names; name the right file after the core"
        )
    if missing:
        more = f" and {len(missing) - _NAMED_FILES} more" * (len(missing) > _NAMED_FILES)
        yield (
            f"this machine lacks the build of {', '.join(missing[:_NAMED_FILES])}{more} that was"
            " loaded, so frames there have no names; give --sysroot a directory with a copy"
        )
    if any(map(host.is_stuck_in_stub, host.threads())):
        yield "a thread is in a check whose patch is not in this cache, so it has no backtrace"


def _has_code(fatal: Signal, code: int) -> bool:
    return fatal.number == signal.SIGSEGV and fatal.code == code


def _is_by_tag(context: Context, host: CoreHost, fatal: Signal) -> bool:
    """Whether a tag check failed, or a tagged pointer led to memory that is gone or far away."""
    tags, fault = tagged.tags_of(context), host.fault()
    if tags is None:
        return False
    if not tags.covers(fatal.address & arch.ADDRESS_MASK):
        tag, walked = tag_of(fatal.address), glibc.open_heap(context)
        sources = (walked.chunk_at(untagged(each)) for each in (fault.bases if fault else ()))
        is_from_block = any(each and each.live and each.version == tag for each in sources)
        return is_from_block or tagged.concerns(context, fatal.address)
    mismatch = tags.first_mismatch(fatal.address, _WIDEST_ACCESS)
    return _has_code(fatal, _TAG_FAULT) and mismatch is not None


def _tag_fault(context: Context, host: CoreHost, fatal: Signal) -> Iterator[str]:
    # An access that straddles two granules may be reported by its start.
    checked = tagged.check_tag(context, fatal.address, 1)
    if checked.mismatch is None:
        checked = tagged.check_tag(context, fatal.address, _WIDEST_ACCESS)
    yield f"  {checked.tag_text()}"
    yield from checked.explanation()
    if checked.is_freed and host.is_releasing():
        yield "  the program was freeing it again: a double free"


def _asynchronous_fault(context: Context, host: CoreHost) -> Iterator[str]:
    yield "The program died of SIGSEGV, from an asynchronous tag fault"
    yield "  cannot tell what happened: such a fault has no address and no instruction"
    yield "  for those, run with GLIBC_TUNABLES=glibc.mem.tagging=3; the signal came later, at"
    yield from stack_lines(host.backtrace(1), context=None)
    if tagged.applies(context):
        yield from tagged.stale_pointers(context, _STALE_SHOWN)[0]


def _fault(context: Context, host: CoreHost, fatal: Signal) -> Iterator[str]:
    address = fatal.address & arch.ADDRESS_MASK
    if tagged.applies(context) and _is_by_tag(context, host, fatal):
        yield from _tag_fault(context, host, fatal)
    elif _has_code(fatal, _TAG_FAULT) and not host.core.checked:
        yield "  a tag check failed; cannot tell why, since the core has no tags for that memory"
    elif fatal.code == _SI_KERNEL:
        yield "  the CPU gave no address: the pointer is far from any memory, or is misaligned"
    elif fatal.address < 16 * MIN_PAGE:
        yield f"  that is a null pointer{f', plus {fatal.address}' * bool(fatal.address)}"
    elif not host.core.layout.in_heap(fatal.address) or not host.core.checked:
        mapped = any(each.start <= address < each.end for each in host.regions())
        known = mapped or host.core.file_at(address)
        yield f"  {'its mapping forbids the access' if known else 'no usable memory is there'}"
    else:
        checked = check_address(context, fatal.address, 1)
        yield from checked.lines()
        if checked.verdict is Verdict.VALID:
            yield "  the access faulted all the same: see whether the program protected the page"


def _death(context: Context, host: CoreHost) -> Iterator[str]:
    fatal = host.core.signal
    if fatal is None or fatal.number in _NOT_FATAL:
        return
    if _has_code(fatal, _ASYNCHRONOUS_TAG_FAULT):
        yield from _asynchronous_fault(context, host)
        return
    faulted = fatal.number in _FAULTS and fatal.code > 0
    where = f" at address {fatal.address:#x}" * (faulted and fatal.code != _SI_KERNEL)
    yield f"The program died of {signal_name(fatal.number)}{where}"
    yield from stack_lines(host.backtrace(1), context=1)
    if faulted:
        yield from _fault(context, host, fatal)
    elif fatal.number == signal.SIGABRT:
        with suppress(AdidbgError):
            # glibc keeps its abort message for debuggers, after a 32-bit size.
            place = read_word(host, host.evaluate("&__abort_msg"))
            words = read_string(host, place + 4).decode(errors="replace").strip()
            yield f"  the C library said: {printable(words)}"


def _findings(context: Context, host: CoreHost) -> Iterator[str]:
    if not host.core.checked:
        lacks = "the hardware's tags, but" if host.core.tags else "no versions,"
        yield f"It did not run under adidbg, so it has {lacks} no history."
        for finding in glibc.open_heap(context).findings()[:1]:
            yield from glibc.finding_lines(finding)
        return
    errors = context.report().errors
    if not errors:
        yield "No heap errors were recorded."
        return
    if len(errors) > 1:
        yield f"The last of {counted(len(errors), 'heap error')}, which `adi errors` lists:"
    yield from statement_lines(errors, len(errors))


def opening_lines(context: Context, host: CoreHost) -> Iterator[str]:
    core = host.core
    if core.threads:
        threads = counted(len(core.threads), "thread")
        yield f"Core of process {core.pid}, with {threads}: {printable(core.command)}"
    yield from (f"adidbg: warning: {printable(each)}" for each in warnings(host))
    for part in (_death, _findings):
        try:
            yield from part(context, host)
        except AdidbgError as error:
            yield f"adidbg: warning: {printable(str(error))}"


def debugger_lines(context: Context, host: CoreHost) -> Iterator[str]:
    yield from opening_lines(context, host)
    if host.core.checked and not host.core.repaired:
        yield (
            "adidbg: warning: this core is not repaired, so the debugger cannot follow heap"
            " pointers and may show zeros for them; `adi` commands are right. Open it with"
            " `adidbg gdb --core` or `adidbg lldb --core`, or open the copy that `adi dump` writes"
        )
