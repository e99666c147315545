"""Chooses the verb. Each is a module with `main(arguments) -> int`, loaded only when used."""

import gc
import os
import sys

from adidbg import __version__, importer
from adidbg.errors import STATUS_FAILED, AdidbgError, as_failure
from adidbg.lean import Callable, Sequence, signal, suppress
from adidbg.render.words import printable
from adidbg.verbose import verbose

_VERBOSE = ("-v", "--verbose")
_OBJECTS_PER_COLLECTION = 50_000
VERBS = {
    "run": "check a program and its children",
    "gdb": "debug a program in gdb, stopping before each heap error",
    "lldb": "the same in lldb",
    "gdbserver": "start a checked program for a gdb on another machine",
    "attach": "check a process that is already running",
    "detach": "stop checking it",
    "core": "examine a core, with no debugger",
    "report": "merge reports, and write them as text, HTML, SARIF or JSON",
    "env": "print variables that check a program which something else starts",
    "prepare": "fill the patch cache ahead of time",
    "path": "print where an installed file is",
    "doctor": "try what works on this machine, and give the fix for what does not",
}


def _usage() -> str:
    verbs = "\n".join(f"  {verb:<11}{purpose}" for verb, purpose in VERBS.items())
    return (
        "usage: adidbg COMMAND [ARGUMENTS]\n\n"
        "Finds heap errors in unmodified programs, and explains them.\n\n"
        f"{verbs}\n\n"
        "Start with `adidbg run ./a.out`. Each command takes --help, and -v to say what it does."
    )


def _dispatch(arguments: Sequence[str]) -> int:
    # A verb's parser takes it anywhere, but only once the verb has been imported.
    verbose.on |= any(word in _VERBOSE for word in arguments[:2])
    if arguments and arguments[0] in _VERBOSE:
        arguments = arguments[1:]
    if not arguments:
        print(_usage(), file=sys.stderr)
        return STATUS_FAILED
    verb, *rest = arguments
    if verb in ("-h", "--help", "help"):
        print(_usage())
        return 0
    if verb in ("-V", "--version"):
        print(f"adidbg {__version__}")
        return 0
    if verb not in VERBS:
        fix = f"try `adidbg run {verb}`" if os.path.isfile(verb) else f"use {', '.join(VERBS)}"
        raise AdidbgError(f"{verb!r} is not a command", fix)
    # What importing makes lives to the end, and searching it for cycles slows a short run.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    importer.install()
    module = __import__(f"adidbg.cli.{verb}", fromlist=["main"])
    status: int = module.main(rest)
    return status


def _reserve_standard_streams() -> None:
    """Keeps our own files off closed standard descriptors. A program still finds them closed."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)


def _print_failure(error: AdidbgError) -> int:
    with suppress(OSError):
        os.write(2, f"adidbg: {printable(str(error))}\n".encode())
    return error.status


def main(arguments: Sequence[str] | None = None) -> int:
    return guarded(_dispatch, sys.argv[1:] if arguments is None else arguments)


def guarded(command: Callable[[Sequence[str]], int], arguments: Sequence[str]) -> int:
    """Runs a command line, turning its failures into one line and a status."""
    try:
        _reserve_standard_streams()
        return command(arguments)
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except Exception as error:
        return _print_failure(as_failure(error))
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
