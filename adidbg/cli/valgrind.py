"""`adidbg-valgrind`: `adidbg run` behind Memcheck's command line, for tools that expect that."""

import os
import re
import resource
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress

from adidbg import __version__
from adidbg.abi.launch import MAX_FRAMES
from adidbg.cli import run
from adidbg.cli.main import guarded
from adidbg.cli.options import chosen_config, destinations
from adidbg.cli.parser import Options
from adidbg.cli.valgrind_options import HEURISTICS, KINDS, ValgrindOptions
from adidbg.config import Config, LeakRules
from adidbg.elf import debuginfod
from adidbg.errors import AdidbgError
from adidbg.process.preflight import examine, find_program
from adidbg.report.memcheck_writer import MemcheckStyle, MemcheckWriter
from adidbg.report.writer import Output
from adidbg.run.launched import LaunchedProgram

_USAGE = """\
usage: adidbg-valgrind [MEMCHECK OPTIONS] PROGRAM [ARGUMENTS]

Does `adidbg run`, with Memcheck's verdict, the phrases of its log, and its XML.

  --error-exitcode=N       exit status after errors (default: 66, where Memcheck's is 0)
  --trace-children=no|yes  check child processes (default: yes, but system programs only
                           for bad accesses)
  --trace-children-skip=GLOBS, --trace-children-skip-by-arg=GLOBS
  --leak-check=no|summary|yes|full    with yes or full, leaks are errors
  --show-leak-kinds=KINDS, --errors-for-leak-kinds=KINDS, --leak-check-heuristics=NAMES
  --log-file=F, --log-fd=N, --log-socket=IP:PORT, --error-markers=BEGIN,END, -q, -s
  --xml=yes with --xml-file=F, --xml-fd=N or --xml-socket=IP:PORT
  --suppressions=F, --gen-suppressions=all, --num-callers=N, --exit-on-first-error=yes
  --show-mismatched-frees=no, --undef-value-errors=no, --malloc-fill=HEX, --free-fill=HEX

Options that only tune Valgrind are ignored, and others are refused or warned of by name.
~/.valgrindrc, VALGRIND_OPTS and ./.valgrindrc are read. Options of `adidbg run` work too, as
--json=F. In the names of report files, %p is the process id and %q{NAME} a variable."""

_HELP = ("-h", "--help", "--help-debug", "--help-dyn-options")
_REPORT_FILES = ("--json", "--html", "--sarif")
_DEFAULT_PORT = "1500"
_CONNECT_SECONDS = 10
_NO_UNINIT = (
    "reads of uninitialised memory, which Memcheck finds, are not looked for {};"
    " give --undef-value-errors=no to accept that"
)


def _expanded(name: str) -> str:
    def value(found: re.Match[str]) -> str:
        if found[1] and found[1] not in os.environ:
            raise AdidbgError(f"{name} needs the variable {found[1]}", "set it")
        fixed = {"%p": str(os.getpid()), "%n": "1", "%%": "%"}
        return os.environ[found[1]] if found[1] else fixed[found[0]]

    return re.sub(r"%(?:[pn%]|q\{([^}]+)\})", value, name)


def _connected(address: str) -> int:
    import socket

    host, _, port = address.partition(":")
    with socket.socket() as connection:
        socket.inet_aton(host)  # or it would be looked up as a name
        connection.settimeout(_CONNECT_SECONDS)
        connection.connect((host, int(port or _DEFAULT_PORT)))
        connection.setblocking(True)
        return connection.detach()


def _output(given: ValgrindOptions, what: str) -> Output | None:
    """`what` is log or xml."""
    choice = given.last_of(f"--{what}-file", f"--{what}-fd", f"--{what}-socket")
    if choice is None:
        return None
    name, value = choice
    if name.endswith("file"):
        return Output(_expanded(value))
    try:
        fd = _connected(value) if name.endswith("socket") else int(value)
        os.write(fd, b"")
    except (OSError, OverflowError) as error:
        reason = getattr(error, "strerror", None) or error
        fix = (
            "start the listener first"
            if name.endswith("socket")
            else f"open it, as with {value}>FILE"
        )
        raise AdidbgError(f"{name}={value} cannot be written to ({reason})", fix) from None
    return Output.of_descriptor(fd, f"{name}={value}")


def _outputs(given: ValgrindOptions) -> dict[str, Output]:
    log, xml = _output(given, "log"), _output(given, "xml") if given.flag("--xml") else None
    if given.flag("--xml") and not xml:
        raise AdidbgError(
            "--xml=yes has nowhere to write", "add --xml-file, --xml-fd or --xml-socket"
        )
    return {name: each for name, each in (("log-file", log), ("xml-file", xml)) if each}


def _run_options(given: ValgrindOptions) -> Iterator[str]:
    """Those that `adidbg run` has too."""
    values, parser = given.values, run.make_parser()
    if not given.flag("--trace-children", default=True):
        yield "--no-children"
    if values.get("--gen-suppressions", "no") != "no":
        yield "--gen-suppressions"
    if "--num-callers" in values:
        yield f"--num-callers={min(int(values['--num-callers']), MAX_FRAMES)}"
    if os.path.isdir(values.get("--extra-debuginfo-path", "")):
        yield f"--debug-dir={values['--extra-debuginfo-path']}"
    if log := given.last_of("--log-file", "--log-fd", "--log-socket"):
        yield from [f"--log-file={_expanded(log[1])}"] * (log[0] == "--log-file")
    for word in given.others:
        name, _, value = word.partition("=")
        if parser.takes_value(name) is None:
            raise AdidbgError(
                f"adidbg-valgrind does not know {word}", "see `adidbg-valgrind --help`"
            )
        yield f"{name}={_expanded(value)}" if name in _REPORT_FILES else word


def _leak_check(given: ValgrindOptions) -> str:
    """As in Memcheck, XML always has the leaks in full."""
    return "full" if given.flag("--xml") else given.values.get("--leak-check", "summary")


def _leak_rules(given: ValgrindOptions, program: str, *, emulated: bool) -> LeakRules:
    in_full = _leak_check(given) in ("yes", "full")
    errors = given.members("--errors-for-leak-kinds", KINDS, "definite,possible")
    with suppress(AdidbgError):  # starting it will say why not
        found = find_program(program)
        program = os.path.realpath(found if emulated else examine(found))
    return LeakRules(
        shown=tuple(given.shown_kinds) if in_full else (),
        errors=errors if in_full else (),
        heuristics=given.members("--leak-check-heuristics", HEURISTICS, "all"),
        libraries=[n for n in ("libc", "cxx") if given.flag(f"--run-{n}-freeres", default=True)],
        system_program=None if given.flag("--trace-children") else program,
    )


def _obstacle_to_uninit(given: ValgrindOptions, config: Config) -> str | None:
    """Unwritten bytes are known by a pattern of their own."""
    return "--malloc-fill" if "--malloc-fill" in given.values else config.obstacle_to_uninit


def _config(given: ValgrindOptions, options: Options, rules: LeakRules) -> Config:
    def globs(name: str) -> list[str]:
        return list(filter(None, given.values.get(name, "").replace("[", "[[]").split(",")))

    def byte(name: str) -> int | None:
        return int(given.values[name], 16) if name in given.values else None

    config, check = chosen_config(options), _leak_check(given)
    if given.flag("--exit-on-first-error"):
        if not config.error_status:
            raise AdidbgError("--exit-on-first-error=yes needs a status", "give --error-exitcode=N")
        config = config._replace(on_error="exit")
    leaks = check != "no" and not (check == "summary" and config.quiet)
    seeks_uses = config.uninit or given.flag("--undef-value-errors", default=True)
    return config._replace(
        leaks=leaks,
        leak_rules=_failing_leaks(given, rules),
        uninit=seeks_uses and not _obstacle_to_uninit(given, config),
        frames=max(config.frames, leaks),  # the first tells the C library's own blocks
        quiet=config.quiet or given.flag("--xml"),
        skip_paths=globs("--trace-children-skip"),
        skip_arguments=globs("--trace-children-skip-by-arg"),
        malloc_fill=byte("--malloc-fill"),
        free_fill=byte("--free-fill"),
        mismatches=given.flag("--show-mismatched-frees", default=True),
    )


def _failing_leaks(given: ValgrindOptions, rules: LeakRules) -> LeakRules:
    """Status 66 is our own default, and possible leaks set only one that was asked for."""
    names = {*given.values, *(word.partition("=")[0] for word in given.others)}
    if names & {"--error-exitcode", "--errors-for-leak-kinds"}:
        return rules
    return rules._replace(errors=tuple(kind for kind in rules.errors if kind != "possible"))


def _style(given: ValgrindOptions, config: Config, rules: LeakRules) -> MemcheckStyle:
    begin, _, end = given.values.get("--error-markers", "").partition(",")
    is_wanted = given.flag("--undef-value-errors", default=True)
    obstacle = _obstacle_to_uninit(given, config)
    where = "on AArch64" if config.is_arm else f"with {obstacle}"
    uninit = [_NO_UNINIT.format(where)] if is_wanted and obstacle else []
    return MemcheckStyle(
        _failing_leaks(given, rules).errors,
        rules,
        markers=(begin, end),
        time_stamps=given.flag("--time-stamp"),
        demangle=given.flag("--demangle", default=True),
        lists_suppressions=given.flag("--show-error-list"),
        user_comment=given.values.get("--xml-user-comment"),
        warnings=(*given.warnings, *uninit),
    )


def _raise_stack_limit(size: int, warnings: list[str]) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_STACK)
    if 0 <= hard < size:
        warnings.append(f"--main-stacksize={size} is cut to the hard limit; raise `ulimit -H -s`")
        size = hard
    if 0 <= soft < size:
        resource.setrlimit(resource.RLIMIT_STACK, (size, hard))


def _main(arguments: Sequence[str]) -> int:
    count = next((i for i, word in enumerate(arguments) if word == "--" or word[:1] != "-"), None)
    words = list(arguments[:count])
    command = list(arguments[len(words) :])
    if "--version" in words:
        print(f"adidbg-valgrind {__version__}")
        return 0
    if any(word in _HELP for word in words):
        print(_USAGE)
        return 0
    given = ValgrindOptions(words)
    debuginfod.permission.given = given.flag("--enable-debuginfod", default=True)
    options = run.parse([*_run_options(given), *(["--"] * (command[:1] != ["--"])), *command])
    rules = _leak_rules(given, options.command[0], emulated=options.emulator is not None)
    config = _config(given, options, rules)
    if size := given.values.get("--main-stacksize"):
        _raise_stack_limit(int(size, 16 if size[:2].lower() == "0x" else 10), given.warnings)
    reports = MemcheckWriter(
        destinations(options),
        _style(given, config, rules),
        quiet=options.quiet,
        inputs=run.inputs(options),
        others=_outputs(given),
    )
    reports.begin([sys.argv[0], *words], options.command)
    launched = LaunchedProgram.split(config, options.command[0])
    status = guarded(lambda _: run.check(options, reports, lambda: config, launched), ())
    if launched:
        launched.release(status)
    os._exit(status)


def main() -> int:
    return guarded(_main, sys.argv[1:])
