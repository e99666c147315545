"""Words the warnings and failures that say what a run could not check."""

import errno
import os

from adidbg.abi.journal import Notice
from adidbg.abi.memory_map import PLACES
from adidbg.abi.patch import Trait
from adidbg.abi.state import ModuleStatus
from adidbg.elf.headers import EM_AARCH64
from adidbg.elf.probe import probe_path
from adidbg.errors import AdidbgError, HasSanitizer, ProgramNotFound
from adidbg.lean import Collection, Iterable, Iterator, Mapping, signal
from adidbg.outcome import Exit, Report
from adidbg.patch.delivery.policy import is_named, is_skipped_module
from adidbg.paths import IS_ARM_HOST
from adidbg.process.preflight import examine
from adidbg.render.words import command_line, counted, signal_name
from adidbg.report.collector import Collector, ProcessImage
from adidbg.report.coverage import why_unchecked

_GS_FORBIDDEN = "a sandbox forbids setting gs, which the checks use; give --no-gs"
_TAGS_REFUSED = (
    "the kernel refuses tagged pointers, or for --engine mte, memory tags or executable memory;"
    " it takes Linux 5.4 (5.10 for MTE), with the sysctl abi.tagged_addr_disabled at 0"
)
_TLS_ALIGNMENT = (
    "one of its libraries aligns thread-local storage to {value} bytes, which glibc cannot do while"
    " adidbg is loaded; add `_Alignas({value}) _Thread_local char align;` to the program itself"
)
_NO_BINFMT = (
    "an emulated program can execute another only if binfmt_misc knows qemu;"
    " set that up (on Debian: apt install qemu-user-binfmt), or give it to `adidbg run` directly"
)
_NOTICES: dict[int, str] = {
    Notice.GS_FORBIDDEN: f"a process ran unchecked: {_GS_FORBIDDEN}",
    Notice.TAGS_REFUSED: f"a process ran unchecked: {_TAGS_REFUSED}",
    Notice.TLS_ALIGNMENT: f"a process ran unchecked: {_TLS_ALIGNMENT}",
    Notice.MIDDLE_UNTAGGED: (
        "a block of over {value:,} bytes has memory tags on only that many, at its two ends;"
        " --engine inline checks all of it"
    ),
    Notice.TAG_CHECKS_OFF: (
        "so many instructions had tag faults that a thread went on without checks;"
        " use --engine inline"
    ),
    Notice.USERFAULT_REFUSED: (
        "the program gave a heap block to userfaultfd, which takes no tagged address;"
        " get that memory from mmap"
    ),
    Notice.HEAP_FULL: (
        "the tagged heap had no room for a block of {value:,} bytes;"
        " that block, and any like it, went unchecked"
    ),
    Notice.ADDRESS_REFUSED: (
        "the program could not map memory at {value:#x}, which adidbg has reserved;"
        " map it elsewhere"
    ),
    Notice.ADDRESS_TAKEN: (
        "the program mapped memory at {value:#x}, which adidbg had reserved,"
        " so that process's accesses went unchecked from then on; map it elsewhere"
    ),
    Notice.THREAD_NOT_STOPPED: (
        "a thread kept running while a fork copied the heap, so the child's copy may be"
        " inconsistent; distrust errors in that child"
    ),
    Notice.STACKS_DROPPED: (
        "the store of stacks filled up, so later blocks have none; lower --num-callers"
    ),
    Notice.FILTER_TOO_LONG: (
        "a seccomp filter has more than {value:,} instructions, which leaves no room to exempt"
        " adidbg's own system calls, so it may kill the program for them; shorten the filter"
    ),
    Notice.NOACCESS_IGNORED: (
        "a client request marked memory at {value:#x} as inaccessible, but accesses there are not"
        " checked, as on a stack or with --engine mte; take that memory from malloc"
    ),
    Notice.NOACCESS_TOO_LONG: (
        "a client request marked more than {value:,} bytes as inaccessible, and only the first so"
        " many are checked; mark the range in parts"
    ),
    Notice.REQUESTS_MISSED: (
        "a module's client requests could not all be hooked, so what the others say of custom"
        " allocators is not checked; see which module has unchecked sites"
    ),
    Notice.SEARCH_NOT_WANTED: "the program asked for a search for leaks; give --leaks to make it",
    Notice.NOT_PROTECTED: (
        "adi_protect could not protect a block: too many are protected at once,"
        " or it is one whose accesses are not checked"
    ),
    Notice.GUARD_BUDGET: (
        "more than {value:,} blocks were live at once, and those past that got no guard pages;"
        " raise vm.max_map_count, or use --engine inline"
    ),
    Notice.LOAD_NOT_JUDGED: (
        "a process could not ask whether it uses unwritten bytes (errno {value}), so uses were"
        " missed; it needs two free descriptors, its own memory in /proc, and adidbg's socket"
    ),
    Notice.BLOCKS_UNMARKED: (
        "to save memory, unwritten bytes were not sought from 4 to 256 KiB into some blocks,"
        " such as one of {value:,} bytes"
    ),
    Notice.POOL_FORKED: (
        "a process forked while it had a pool in shared memory, which was not checked from then on"
    ),
}

_FAULTS = {signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGFPE, signal.SIGABRT}
_FAULTS |= {signal.SIGTRAP, signal.SIGSYS}
_CRASH_NOTE = (
    "no heap error came before the crash; to rule adidbg out, run the program without it, and if"
    " it then works, try --skip-module '*' and see docs/limits.md"
)

# By the start of a module's file name: who keeps blocks of its own, and the way round that.
_PRIVATE_ALLOCATORS = {
    ("libapr-1.",): ("APR", "configure APR with --enable-pool-debug"),
    ("libgc.",): ("the Boehm collector", "build the program to use malloc"),
    ("libruby",): ("Ruby", "only what it gets from malloc is checked"),
    ("libjvm.",): ("the Java VM", "only what it gets from malloc is checked"),
    ("libnode.", "libv8."): ("V8", "only what it gets from malloc is checked"),
    ("libtbbmalloc",): ("TBB", "build the program without tbbmalloc"),
    ("nginx",): ("nginx", "build it with -DNGX_DEBUG_PALLOC=1"),
    ("postgres",): ("PostgreSQL", "only what it gets from malloc is checked"),
}


def _doubt_warning(writer: int) -> str:
    from adidbg.abi.uninit import Unseen

    writers: dict[int, str] = {
        Unseen.UNCHECKED_CODE: "code without checks",
        Unseen.GENERATED_CODE: "generated code",
        Unseen.STACK_IN_HEAP: "code whose stack is in the heap",
        Unseen.IOCTL: "an ioctl that adidbg does not know",
        Unseen.KERNEL: "the kernel, through io_uring or another unchecked call,",
    }
    return (
        "a use of a few bytes that seem unwritten was not reported, since"
        f" {writers.get(writer, 'a writer that adidbg does not see')} may have written them"
    )


def _untagged_warning(reason: int) -> str:
    from adidbg.abi.pools import Untagged

    reasons: dict[int, str] = {
        Untagged.ON_STACK: "it is on a stack; make it static",
        Untagged.NOT_WRITABLE: "its memory was not writable when a block was marked",
        Untagged.NO_PROC: "/proc is not mounted",
        Untagged.NO_ROOM: "there was no room to map it; use fewer, larger chunks",
        Untagged.SHARED_AFTER_FORK: "it is in memory that a forked process shares",
        Untagged.GUARD_ENGINE: "the guard engine has no inline checks; use --engine inline",
        Untagged.MTE_ENGINE: "MTE's tags are 16 bytes apart; use --engine inline",
    }
    why = reasons.get(reason, "the reason is not known")
    return (
        "a pool's pointers were not tagged, so its frees are checked but not its accesses: " + why
    )


def _no_address_space(number: int, is_arm: bool) -> AdidbgError:
    if number == errno.EEXIST and is_arm:
        return AdidbgError(
            "the program has memory between 124 GiB and 320 GiB, where the heap must be",
            "link or map it elsewhere",
        )
    if number == errno.EEXIST:
        return AdidbgError(
            "the program has memory in each of the ranges of 16 TiB that the heap could use",
            f"leave one free, such as that from {PLACES[0]:#x}",
        )
    return AdidbgError(
        f"the runtime could not reserve its addresses ({os.strerror(number)})",
        "lift `ulimit -v`, use a build without sanitizers, or run `adidbg doctor`",
    )


def _why_untracked(image: ProcessImage, failures: Mapping[str, str]) -> str:
    libc = image.libc or next(
        (m for m in image.modules if os.path.basename(m.path).startswith(("libc.so", "libc-"))),
        None,
    )
    if libc is None:
        return "it never loaded the C library; see that it starts without adidbg, and uses glibc"
    reason = why_unchecked(libc, failures) or "it is not a glibc that adidbg knows; report this"
    return f"malloc in {libc.path} was not taken over: {reason}"


def failure(collector: Collector, pid: int, end: Exit, failures: Mapping[str, str]) -> str | None:
    """Why the program that the user named was not checked at all, if it was not."""
    if Notice.SHADOW_STACK in collector.notes:
        return (
            "a process was ended because it had a shadow stack, under which patched code cannot"
            " run; take SHSTK out of GLIBC_TUNABLES, or have the program not turn one on"
        )
    if Notice.SETS_GS in collector.notes:
        fix = "give --no-gs" + " in place of --uninit" * collector.config.uninit
        return f"a process was ended because it sets gs, which the checks use; {fix}"
    if Notice.ENTRY_LOST in collector.notes:
        return (
            "a process was ended because a hook or a debugger had changed a function that was"
            " not yet patched; run `adidbg prepare` on the program first"
        )
    first = next((image for image in collector.images.values() if image.pid == pid), None)
    if collector.config.only:
        first = max(collector.images.values(), key=lambda image: image.tracked, default=None)
    if first and first.tracked:
        return None
    if Notice.NO_ADDRESS_SPACE in collector.notes:
        number = collector.notes[Notice.NO_ADDRESS_SPACE]
        reason = str(_no_address_space(number, collector.config.is_arm))
    elif Notice.GS_FORBIDDEN in collector.notes:
        reason = _GS_FORBIDDEN
    elif Notice.TAGS_REFUSED in collector.notes:
        reason = _TAGS_REFUSED
    elif Notice.TLS_ALIGNMENT in collector.notes:
        reason = _TLS_ALIGNMENT.format(value=collector.notes[Notice.TLS_ALIGNMENT])
    elif collector.config.only and not first:
        reason = f"no program that ran matches --only {', '.join(collector.config.only)}"
        reason += "; give a file's name or its whole path"
    elif end.signal and not (first and first.libc):
        reason = f"{signal_name(end.signal)} ended the program as it was loading"
        reason += "; if you did not send it, run `adidbg doctor`"
    elif first:
        reason = _why_untracked(first, failures)
    elif collector.config.emulator:
        reason = "the runtime never started in the program; see that the emulator is a qemu-user"
        reason += " which runs it without adidbg, and that the sysroot's loader is glibc's"
    else:
        reason = "the runtime never started in the program; run `adidbg doctor`"
    return f"nothing was checked: {reason}"


def _is_arm_program(path: str) -> bool:
    elf = probe_path(path)
    return elf is not None and elf.machine == EM_AARCH64


def _why_never_started(path: str, sysroot: str | None) -> str:
    if sysroot and not _is_arm_program(path):
        return "it ran outside the emulator; check it with an `adidbg run` of its own"
    try:
        examine(path, sysroot)
    except ProgramNotFound:
        pass  # it has been removed, or the path is relative to another directory
    except HasSanitizer as error:
        return f"{error}, since what it starts goes unchecked too"
    except AdidbgError as error:
        return str(error)
    return "the runtime did not start in it; give it to `adidbg run` directly to learn why"


def unchecked_processes(
    collector: Collector, failures: Mapping[str, str], only_pid: int | None
) -> Iterator[tuple[str, str]]:
    """Each one's file, and the warning about it."""
    for path in dict.fromkeys(p for pid, p in collector.execs.items() if only_pid in (None, pid)):
        if not collector.config.only or is_named(path, collector.config.only):
            why = _why_never_started(path, None if IS_ARM_HOST else collector.config.sysroot)
            yield path, f"{path} ran unchecked: {why}"
    if collector.config.emulator and not IS_ARM_HOST:
        for path in filter(_is_arm_program, collector.failed_execs):
            yield path, f"{path} could not be executed, and so was not checked: {_NO_BINFMT}"
    for image in collector.images.values():
        if not image.tracked:
            name = command_line(image.command[:1])
            yield (
                image.modules[0].path if image.modules else image.path or name,
                f"{name} ran unchecked: {_why_untracked(image, failures)}",
            )


def survivors_warning(pids: Collection[int]) -> str:
    listed = ", ".join(map(str, sorted(pids)[:8])) + ", ..." * (len(pids) > 8)
    return (
        f"{counted(len(pids), 'process', 'processes')} outlived the program (pid {listed}),"
        " and errors there from now on are not reported;"
        " keep daemons in the foreground, or wait for them"
    )


def with_death_note(report: Report) -> Report:
    """A crash that no error explains may be the program's own, or may come of being checked."""
    died = report.crashes or (report.exit and report.exit.signal in _FAULTS)
    if not died or report.errors or report.suppressed:
        return report
    return report._replace(notes=(*report.notes, _CRASH_NOTE))


def omitted_warning(count: int) -> str:
    return f"--max-errors left out {counted(count, 'more unique error')}"


def losses(collector: Collector) -> Iterator[str]:
    """Why errors may be missing that were found."""
    lost = [counted(collector.errors_lost, "error")] if collector.errors_lost else []
    lost += [counted(collector.records_lost, "other record")] if collector.records_lost else []
    if lost:
        yield (
            f"{' and '.join(lost)} could not be recorded: processes that could not write to the"
            " journal have filled the spool; lift their limits on files, or make shorter runs"
        )
    if collector.damaged:
        yield (
            "some records were lost, so errors may be missing;"
            " see that TMPDIR, or the directory of `adidbg env`, has free space"
        )
    if limit := collector.notes.get(Notice.ERRORS_DROPPED):
        yield (
            f"a process made more than {limit:,} distinct errors, and the rest were dropped;"
            " fix these and run again"
        )


def record_warnings(collector: Collector) -> Iterator[str]:
    if collector.omitted:
        yield omitted_warning(collector.omitted)
    for glob in collector.config.skip_modules:
        if not any(is_skipped_module(module.path, [glob]) for module in collector.modules.values()):
            yield f"--skip-module {glob} matched no file that was loaded"
    for notice, value in collector.notes.items():
        if notice == Notice.NO_ADDRESS_SPACE:
            yield f"a process ran unchecked: {_no_address_space(value, collector.config.is_arm)}"
        elif notice == Notice.POOL_UNTAGGED:
            yield _untagged_warning(value)
        elif notice == Notice.USE_DOUBTED:
            yield _doubt_warning(value)
        elif notice in _NOTICES:
            yield _NOTICES[notice].format(value=value)
    yield from collector.negative_sizes
    for path in sorted(collector.changed_files):
        yield f"{path} was changed or removed during the run, so its frames have no names"


def _names(image: ProcessImage) -> list[str]:
    return [os.path.basename(module.path) for module in image.modules]


def _is_cpython(image: ProcessImage) -> bool:
    return any(
        name == "python" or name.removeprefix("lib").startswith("python3") for name in _names(image)
    )


def _ignores_environment(arguments: Iterable[str]) -> bool:
    """Whether CPython was given -E or -I."""
    import re

    words = iter(arguments)
    for word in words:
        flags = re.match(r"-([^-cmWX]*)(.?)(.*)", word)
        if flags is None or word in ("-", "--"):
            break
        if "E" in flags[1] or "I" in flags[1]:
            return True
        if flags[2] in ("c", "m"):
            break
        if flags[2] in ("W", "X") and not flags[3]:
            next(words, None)  # its value
    return False


def _replacement_mallocs(image: ProcessImage) -> Iterator[str]:
    # Symbols are looked up in the order of loading, so one after the C library replaces nothing.
    for module in image.modules:
        if module.info.traits & Trait.LIBC:
            break
        if module.info.traits & Trait.OWN_MALLOC and module.info.status != ModuleStatus.EXEMPT:
            yield module.path


def allocator_warnings(collector: Collector, environment: Mapping[str, str]) -> Iterator[str]:
    """`environment` is the user's own."""
    hidden = "errors within its own pools are not seen"
    choice = environment.get("PYTHONMALLOC") or "malloc"
    for image in collector.images.values():
        for path in _replacement_mallocs(image):
            yield f"{path} brings its own malloc, whose blocks are not checked; link without it"
        if _is_cpython(image):
            if not choice.startswith("malloc"):
                yield f"CPython ran with PYTHONMALLOC={choice}, so {hidden}; unset that"
            elif _ignores_environment(image.command[1:]):
                yield f"CPython ignores PYTHONMALLOC under -E and -I, so {hidden}; drop the option"
        for name in _names(image):
            if name.startswith(("php", "libphp")) and environment.get("USE_ZEND_ALLOC") != "0":
                yield f"PHP has a private allocator, so {hidden}; set USE_ZEND_ALLOC=0"
            for prefixes, (who, fix) in _PRIVATE_ALLOCATORS.items():
                if name.startswith(prefixes):
                    yield f"{who} has a private allocator, so {hidden}; {fix}"


def allocator_notes(collector: Collector, environment: Mapping[str, str]) -> Iterator[str]:
    if not environment.get("PYTHONMALLOC") and any(map(_is_cpython, collector.images.values())):
        yield "PYTHONMALLOC=malloc was set, so that CPython's objects are checked too"
    for module in collector.modules.values():
        if module.info.traits & Trait.OWN_OPERATORS:
            yield f"{module.path} has its own new or delete, so mismatches (FMM) are not checked"
