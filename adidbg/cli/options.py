"""The options that several verbs share."""

import os

from adidbg.abi.launch import ONLY_LIMIT
from adidbg.cli.parser import Options, Parser
from adidbg.config import DEBUGGERS, Config
from adidbg.errors import AdidbgError
from adidbg.patch.variant import Checks
from adidbg.paths import IS_ARM_HOST
from adidbg.render.words import ENGINES
from adidbg.report.writer import Destinations
from adidbg.values import error_limit, exit_status, frames, history, number_between, seed, size

_DEFAULTS = Config()
_ENGINE_HELP = {
    "inline": "checks patched into the code",
    "step": "a debugger's single steps",
    "watch": "its hardware watchpoints",
    "guard": "inaccessible pages beside each block",
    "mte": "Arm's memory tags",
}
ERROR_STATUS = 66


def add_pid(parser: Parser) -> None:
    parser.add_argument("pid", type=number_between(1, 1 << 22), metavar="PID", help="the process")


def add_checks(parser: Parser) -> None:
    parser.add_argument(
        "--checks",
        choices=("all", "writes"),
        default="all",
        help="which accesses to check (default: all)",
    )
    parser.add_argument(
        "--no-gs", action="store_true", help="use slower checks that leave gs to the program"
    )


def chosen_checks(options: Options) -> Checks:
    return Checks[options.checks.upper()]


def add_config(parser: Parser, *, has_debugger: bool = True, emulates: bool = False) -> None:
    """What `chosen_config` reads, but for -q and --no-children, which not every verb has.

    Without a debugger, what needs one is not listed, and `config_without_debugger` refuses it.
    """
    add_checks(parser)
    listed = [name for name in ENGINES if has_debugger or not Config(engine=name).needs_debugger]
    if not (emulates or IS_ARM_HOST):
        listed.remove("mte")
    parser.add_argument(
        "--engine",
        choices=tuple(ENGINES),
        metavar=f"{{{','.join(listed)}}}",
        default=_DEFAULTS.engine,
        help="; ".join(f"{name}: {_ENGINE_HELP[name]}" for name in listed)
        + " (default: %(default)s)",
    )
    track_help = (
        "how malloc and free reach the tagged heap: by a jump, or by a debugger's breakpoints"
        " (default: %(default)s)"
    )
    parser.add_argument(
        "--track",
        choices=("runtime", "breakpoints"),
        default=_DEFAULTS.track,
        **({"help": track_help} if has_debugger else {}),
    )
    parser.add_argument(
        "--guard-side",
        choices=("after", "before"),
        help="which end of each block touches its guard page (default: after)",
    )
    parser.add_argument(
        "--num-callers",
        type=frames,
        default=_DEFAULTS.frames,
        metavar="N",
        help="frames kept per allocation and free; 0 is fastest (default: %(default)s)",
    )
    parser.add_argument(
        "--quarantine",
        type=size,
        default=_DEFAULTS.quarantine,
        metavar="SIZE",
        help="memory that rests before its versions come round again"
        f" (default: {_DEFAULTS.quarantine >> 20}M)",
    )
    parser.add_argument(
        "--history",
        type=history,
        default=_DEFAULTS.history,
        metavar="N",
        help="earlier blocks remembered at each address, up to 15 (default: 0, by block size)",
    )
    parser.add_argument(
        "--seed",
        type=seed,
        default=_DEFAULTS.seed,
        metavar="N|random",
        help="varies the versions that blocks get (default: %(default)s)",
    )
    uninit_help = "also report uses of heap bytes that were never written"
    parser.add_argument(
        "--uninit", action="store_true", **({"help": uninit_help} if has_debugger else {})
    )
    parser.add_argument("--zerofill", action="store_true", help="fill new blocks with zeros")
    parser.add_argument(
        "--no-annotations",
        action="store_true",
        help="ignore Valgrind's client requests and LeakSanitizer's functions",
    )
    for option, purpose in (
        ("--only", "check only programs so named"),
        ("--skip-module", "put no checks in programs or libraries so named"),
    ):
        parser.add_argument(option, action="append", default=[], metavar="GLOB", help=purpose)
    if emulates:
        parser.add_argument(
            "--emulator",
            metavar="COMMAND",
            help="run an AArch64 program with this qemu-user, such as qemu-aarch64",
        )
        parser.add_argument(
            "--sysroot",
            dest="guest_root",
            metavar="D",
            help="where that program's libraries are, or a core's (default: QEMU_LD_PREFIX)",
        )
    else:
        parser.add_argument("--emulator", dest="refused_emulator")


def add_leaks(parser: Parser) -> None:
    parser.add_argument(
        "--leaks", action="store_true", help="at exit, count unreachable blocks as errors"
    )


def add_reports(parser: Parser) -> None:
    """Which errors are reported (`chosen_config`), and where (`destinations`)."""
    parser.add_argument("--log-file", metavar="F", help="write the text report here; - is stdout")
    parser.add_argument("--json", metavar="F", help="also write a JSON report; - is stdout")
    parser.add_argument("--html", metavar="F", help="also write a report for a browser")
    parser.add_argument("--sarif", metavar="F", help="also write SARIF 2.1.0, for code scanning")
    parser.add_argument(
        "--suppressions",
        action="append",
        default=[],
        metavar="F",
        help="leave out the errors that this Valgrind suppression file names",
    )
    parser.add_argument(
        "--gen-suppressions", action="store_true", help="print a suppression after each error"
    )
    parser.add_argument(
        "--max-errors",
        type=error_limit,
        default=0,
        metavar="N",
        help="report only the first N unique errors (default: 0, all)",
    )
    add_stacks(parser)


def add_sysroot(parser: Parser) -> None:
    parser.add_argument(
        "--sysroot", metavar="D", help="a directory with the libraries of a core's machine"
    )


def add_stacks(parser: Parser) -> None:
    """How frames are named and shown."""
    parser.add_argument(
        "--full-stacks",
        action="store_true",
        help="do not fold library frames or shorten template arguments",
    )
    parser.add_argument(
        "--alloc-fn",
        action="append",
        default=[],
        metavar="GLOB",
        help="this function only wraps the allocator, so its caller is shown as a block's site",
    )
    parser.add_argument(
        "--debug-dir",
        action="append",
        default=[],
        metavar="D",
        help="a directory with separate debug files, or .dwo and .dwp files",
    )


def debug_dirs(options: Options) -> list[str]:
    """Absolute, since a debugger may change its directory."""
    named = getattr(options, "debug_dir", ())
    for directory in named:
        if not os.path.isdir(directory):
            raise AdidbgError(f"{directory} is not a directory", "check the path")
    return list(map(os.path.abspath, named))


def add_on_error(parser: Parser) -> None:
    parser.add_argument(
        "--on-error",
        choices=("continue", "abort", "dump", *DEBUGGERS),
        default=_DEFAULTS.on_error,
        help="at an error: go on, abort the process, write a core and go on, or open a debugger"
        " (default: %(default)s)",
    )
    parser.add_argument(
        "--dump",
        metavar="FILE",
        help="write a core here at the first error (with --on-error dump: adidbg.PID.core)",
    )


def add_error_exitcode(parser: Parser) -> None:
    parser.add_argument(
        "--error-exitcode",
        type=exit_status,
        default=ERROR_STATUS,
        metavar="N",
        help="exit status after errors; 0 ignores them (default: %(default)s)",
    )


def destinations(options: Options) -> Destinations:
    return Destinations(*(getattr(options, name, None) for name in Destinations._fields))  # type: ignore[arg-type]


def _emulation(options: Options) -> tuple[tuple[str, ...], str | None]:
    """The emulator's command, and the sysroot."""
    text, sysroot = getattr(options, "emulator", None), getattr(options, "guest_root", None)
    if getattr(options, "refused_emulator", None) is not None:
        raise AdidbgError(
            "--emulator works only with `adidbg run` and `adidbg gdb`,"
            " not with lldb, gdbserver, attach or env",
            "use one of those, or an Arm machine",
        )
    if text is None:
        if sysroot is not None:
            raise AdidbgError("--sysroot is for an emulated program", "add --emulator qemu-aarch64")
        return (), None
    from adidbg.process.emulator import chosen_sysroot, emulator_command

    command = emulator_command(text)
    return command, chosen_sysroot(command, sysroot)


def chosen_config(options: Options) -> Config:
    only = os.fsencode(" ".join(options.only))
    if len(only) >= ONLY_LIMIT or b"\n" in only:
        raise AdidbgError(
            f"the globs of --only have a newline, or over {ONLY_LIMIT} bytes", "use fewer, with *"
        )
    if options.guard_side and options.engine != "guard":
        raise AdidbgError("--guard-side is for the guard engine", "add --engine guard")
    emulator, sysroot = _emulation(options)
    return Config(
        emulator=emulator,
        sysroot=sysroot,
        engine=options.engine,
        track=options.track,
        guard_side=options.guard_side or _DEFAULTS.guard_side,
        checks=chosen_checks(options),
        frames=options.num_callers,
        history=options.history,
        quarantine=options.quarantine,
        seed=options.seed,
        children=not getattr(options, "no_children", False),
        quiet=getattr(options, "quiet", False),
        zerofill=options.zerofill,
        annotations=not options.no_annotations,
        gs=not options.no_gs,
        leaks=getattr(options, "leaks", False),
        uninit=options.uninit,
        only=options.only,
        skip_modules=options.skip_module,
        suppressions=getattr(options, "suppressions", ()),
        alloc_fns=getattr(options, "alloc_fn", ()),
        debug_dirs=debug_dirs(options),
        max_errors=getattr(options, "max_errors", 0),
        on_error=getattr(options, "on_error", _DEFAULTS.on_error),
        dump=getattr(options, "dump", None),
        error_status=getattr(options, "error_exitcode", 0),
    ).consistent()


def config_without_debugger(options: Options) -> Config:
    config = chosen_config(options)
    if config.uninit:
        raise AdidbgError(
            "--uninit needs an adidbg that has started the program, and stays with it",
            "use `adidbg run`, `adidbg gdb` or `adidbg lldb`",
        )
    if config.needs_debugger:
        raise AdidbgError(
            f"{config.needs_debugger} needs a debugger", "use `adidbg run` or `adidbg gdb`"
        )
    return config
