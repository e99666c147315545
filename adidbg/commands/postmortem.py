"""The summary on opening a core: its process, what it lacks, and why the program died."""

import signal
from collections.abc import Iterator
from contextlib import suppress

from adidbg.commands import glibc
from adidbg.commands.check import check_address
from adidbg.commands.context import Context
from adidbg.cores.host import CoreHost
from adidbg.elf.notes import Signal
from adidbg.errors import AdidbgError
from adidbg.model import Verdict
from adidbg.process.procfs import DELETED
from adidbg.render.text import stack_lines, statement_lines
from adidbg.render.words import counted, printable, signal_name
from adidbg.target import MIN_PAGE, read_string, read_word

_FAULTS = (signal.SIGSEGV, signal.SIGBUS)
# A debugger that makes a core names the signal by which it holds the process.
_NOT_FATAL = (signal.SIGSTOP, signal.SIGTRAP, signal.SIGINT)
_SI_KERNEL = 0x80
_NAMED_FILES = 3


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


def _fault(context: Context, host: CoreHost, fatal: Signal) -> Iterator[str]:
    if fatal.code == _SI_KERNEL:
        yield "  the CPU gave no address: the pointer is far from any memory, or is misaligned"
    elif fatal.address < 16 * MIN_PAGE:
        yield f"  that is a null pointer{f', plus {fatal.address}' * bool(fatal.address)}"
    elif not host.core.layout.in_heap(fatal.address) or not host.core.checked:
        mapped = any(each.start <= fatal.address < each.end for each in host.regions())
        known = mapped or host.core.file_at(fatal.address)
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
        yield "It did not run under adidbg, so it has no versions, no history."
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
