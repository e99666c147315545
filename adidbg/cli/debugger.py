"""Parses and checks the command line of `adidbg gdb` and `adidbg lldb`."""

import os
import resource
import sys

from adidbg.cli.core_files import RepairedCore, open_for_debugger
from adidbg.cli.options import (
    add_config,
    add_leaks,
    add_reports,
    add_sysroot,
    chosen_config,
    destinations,
)
from adidbg.cli.parser import Options, Parser
from adidbg.config import Config
from adidbg.errors import AdidbgError, NotOnArm
from adidbg.lean import Any, Collection, Mapping, NamedTuple, NoReturn, Sequence, signal
from adidbg.paths import IS_ARM_HOST, runtime_library
from adidbg.process.preflight import (
    SHELL,
    address_space_limit,
    examine,
    find_debugger,
    find_program,
    is_static,
)
from adidbg.report.writer import Destinations, ReportWriter
from adidbg.values import exit_status
from adidbg.verbose import verbose

# A static program's C library calls this when it is ready, before any constructor.
STATIC_START = "__libc_init_first"


class Launch(NamedTuple):
    debugger: str
    options: list[str]  # the debugger's own
    command: list[str]
    settings: dict[str, Any]  # for DebuggerSession.configure
    starts: bool  # whether to turn checking on
    chosen: Options  # our own options
    core: RepairedCore | None = None
    static: bool = False  # no loader will bring the runtime in


def _parser(name: str) -> Parser:
    parser = Parser(
        name,
        f"[OPTIONS] [{name.upper()} OPTIONS] -- PROGRAM [ARGUMENTS]",
        f"Starts {name} with checking on and the `adi` commands loaded. Other options go to it.",
    )
    add_reports(parser)
    parser.add_argument(
        "--error-exitcode",
        type=exit_status,
        default=0,
        metavar="N",
        help=f"exit status if any run had an error (default: {name}'s own)",
    )
    parser.add_argument(
        "--on-error",
        dest="action",
        default=name,
        metavar=f"{name}|continue",
        help="stop before each new error, or print it and go on (default: %(default)s)",
    )
    parser.add_argument("--dump", dest="core_file")
    parser.add_argument("--reported-by-run", action="store_true")
    parser.add_argument("--no-children", action="store_true", help="check only the first process")
    add_config(parser, emulates=name == "gdb")
    add_leaks(parser)
    if name != "gdb":
        add_sysroot(parser)
    return parser


def _refuse_actions(name: str, chosen: Options) -> None:
    if chosen.core_file is not None or chosen.action == "dump":
        raise AdidbgError(
            f"--on-error dump and --dump are options of `adidbg run`, not of `adidbg {name}`",
            f"run `adi dump FILE` when {name} stops at the error",
        )
    if chosen.action not in (name, "continue"):
        raise AdidbgError(
            f"`adidbg {name}` does not do --on-error {chosen.action}",
            f"choose {name} or continue, or use `adidbg run`",
        )


def _split(parser: Parser, arguments: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Our options, the debugger's and the program's command. argparse would misread `-batch`."""
    ours: list[str] = []
    theirs: list[str] = []
    words = iter(arguments)
    for word in words:
        name, equals, _ = word.partition("=")
        if word in ("--", "--args", "-args"):
            break
        if (takes_value := parser.takes_value(name)) is None:
            theirs.append(word)
        elif takes_value and not equals:
            ours += [word, next(words, "")]
        else:
            ours.append(word)
    return ours, theirs, list(words)


def as_executed(command: Sequence[str]) -> list[str]:
    """The command with the interpreters that the kernel would add, as debuggers load only ELF."""
    command = [find_program(command[0]), *command[1:]]
    elf_file = examine(command[0])
    while command[0] != elf_file:
        with open(command[0], "rb") as file:
            line = file.readline(256)
        words = line[2:].split(maxsplit=1) if line.startswith(b"#!") else []
        command[:0] = [os.fsdecode(word.strip()) for word in words] or [SHELL]
    return command


def configuration(config: Config, where: Destinations, program: Sequence[str]) -> dict[str, Any]:
    """Bad files are refused here, where that can still be a status."""
    if config.suppressions:
        from adidbg.heap.suppress import Suppressions

        Suppressions.read(config.suppressions)
    ReportWriter(where, quiet=True, inputs=[*config.suppressions, *program])
    # Each run reads them afresh, and the debugger may have changed its directory by then.
    config = config._replace(suppressions=list(map(os.path.abspath, config.suppressions)))
    settings = config._asdict() | {"checks": config.checks.name, "python": sys.executable}
    return settings | {"where": tuple(where), "is_verbose": verbose.on}


def prepare(name: str, arguments: Sequence[str], no_new_process: Collection[str]) -> Launch:
    """`no_new_process` are the debugger's options for a running process, undashed."""
    parser = _parser(name)
    ours, theirs, command = _split(parser, arguments)
    chosen = parser.parse_args(ours)
    _refuse_actions(name, chosen)
    if name == "gdb":  # without an emulator, --sysroot is for a core
        chosen.sysroot = chosen.guest_root
        chosen.guest_root = chosen.guest_root if chosen.emulator is not None else None
    config = chosen_config(chosen)
    settings = configuration(config, destinations(chosen), command[:1])
    settings |= {"stops": chosen.action == name, "error_status": chosen.error_exitcode}
    settings["reported_by_run"] = chosen.reported_by_run
    core = open_for_debugger(theirs, command, chosen)
    if name == "lldb" and IS_ARM_HOST and not core:
        raise NotOnArm("`adidbg lldb` on a live process", "use `adidbg gdb`")
    is_foreign = core.is_foreign if core else bool(config.emulator) and not IS_ARM_HOST
    debugger = find_debugger("gdb-multiarch" if is_foreign and name == "gdb" else name)
    runtime_library()
    if core:
        return Launch(debugger, list(core.others), [], settings, False, chosen, core)
    options = {word.lstrip("-").partition("=")[0] for word in theirs if word.startswith("-")}
    if config.emulator:
        if command:
            command[0] = examine(find_program(command[0]), config.sysroot)
        return Launch(debugger, theirs, command, settings, True, chosen)
    executed = as_executed(command) if command else []
    starts = options.isdisjoint(no_new_process)
    static = starts and bool(executed) and is_static(executed[0])
    return Launch(debugger, theirs, executed, settings, starts, chosen, static=static)


def execute(argv: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    verbose.say(f"executing {list(argv)}")
    resource.setrlimit(resource.RLIMIT_AS, address_space_limit())
    # Python ignores these, and the program would inherit that through the debugger.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execve(argv[0], list(argv), environment)
