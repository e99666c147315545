"""`adidbg-valgrind`: `adidbg run` behind Memcheck's command line, for tools that expect that."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence

from adidbg import __version__
from adidbg.abi.launch import MAX_FRAMES
from adidbg.cli import run
from adidbg.cli.main import guarded
from adidbg.elf import debuginfod
from adidbg.errors import AdidbgError
from adidbg.model import Crash, HeapError, Leak
from adidbg.render.memcheck import memcheck_headline
from adidbg.report.writer import ReportWriter

_USAGE = """\
usage: adidbg-valgrind [MEMCHECK OPTIONS] PROGRAM [ARGUMENTS]

Does `adidbg run`, with a log in which CTest and other readers of Memcheck's find each error.

  --error-exitcode=N       exit status after errors (default: 66, where Memcheck's is 0)
  --trace-children=no|yes  check child processes (default: yes, where Memcheck's is no)
  --leak-check=no|summary|yes|full    with yes or full, leaks are errors
  --log-file=F, --log-fd=N, --suppressions=F, --gen-suppressions=all, --num-callers=N, -q

Options that only tune Memcheck are ignored, and VALGRIND_OPTS is read. Those of `adidbg run` work
too, as --json=F. In the names of report files, %p is the process id and %q{NAME} a variable."""

# They tune, or ask for, what adidbg has no counterpart of.
_IGNORED = re.compile(
    r"-[vsd]+|--(verbose|show-.*|track-(origins|fds)|leak-(resolution|check-heuristics)|vgdb.*"
    r"|errors-for-leak-kinds|undef-value-errors|error-(limit|markers)|freelist-.*|redzone-size"
    r"|(malloc|free)-fill|keep-(stacktraces|debuginfo)|read-(var|inline)-info|fair-sched|demangle"
    r"|(max-stackframe|main-stacksize|max-threads|valgrind-stacksize)|run-(libc|cxx)-freeres"
    r"|child-silent-after-fork|time-stamp|smc-check|partial-loads-ok|expensive-definedness-checks"
    r"|default-suppressions|sim-hints|soname-synonyms|fullpath-after|trace-children-skip.*|vex-.*"
    r"|workaround-gcc296-bugs|ignore-range.*|realloc-zero-bytes-frees|alignment|dsymutil|px-.*"
    r"|exit-on-first-error|allow-mismatched-debuginfo|sigill-diagnostics)"
)
_REPORT_FILES = ("--log-file", "--json", "--html", "--sarif")
# By option: what each of its values means to `adidbg run`.
_CHOICES: dict[str, dict[str, list[str]]] = {
    "--tool": {"memcheck": []},
    "--xml": {"no": []},
    "--trace-children": {"yes": [], "no": ["--no-children"]},
    "--leak-check": {"no": [], "summary": [], "yes": ["--leaks"], "full": ["--leaks"]},
    "--gen-suppressions": {"no": [], "yes": ["--gen-suppressions"], "all": ["--gen-suppressions"]},
    "--log-fd": {"1": ["--log-file=-"], "2": []},
}


class _MemcheckLog(ReportWriter):
    def log(self, lines: Iterable[str]) -> None:
        super().log(self._marked(lines))

    def write_event(self, event: HeapError | Leak | Crash, in_child: bool) -> None:
        if not isinstance(event, Crash):
            self.log([memcheck_headline(event)])
        super().write_event(event, in_child)

    @staticmethod
    def _marked(lines: Iterable[str]) -> Iterator[str]:
        """Generated suppressions stay bare, to be pasted."""
        bare = False
        for line in lines:
            bare |= line == "{"
            yield line if bare else f"=={os.getpid()}== {line}"
            bare &= line != "}"


def _expanded(name: str) -> str:
    def value(found: re.Match[str]) -> str:
        if found[1] and found[1] not in os.environ:
            raise AdidbgError(f"{name} needs the variable {found[1]}", "set it")
        return os.environ[found[1]] if found[1] else str(os.getpid()) if found[0] == "%p" else "%"

    return re.sub(r"%(?:[p%]|q\{([^}]+)\})", value, name)


def _translated(options: Iterable[str]) -> list[str]:
    words: list[str] = []
    chosen: dict[str, list[str]] = {}  # the last of each counts
    for option in options:
        name, _, value = option.replace("--memcheck:", "--", 1).partition("=")
        if name in _CHOICES:
            if value not in _CHOICES[name]:
                raise AdidbgError(
                    f"adidbg-valgrind does not do {option}",
                    f"use {name}={'|'.join(_CHOICES[name])}, or Valgrind itself",
                )
            chosen[name] = _CHOICES[name][value]
        elif name == "--enable-debuginfod":
            debuginfod.permission.given = value != "no"
        elif name == "--extra-debuginfo-path":
            words.append(f"--debug-dir={value}")
        elif name in _REPORT_FILES:
            words.append(f"{name}={_expanded(value)}")
        elif name == "--num-callers" and value.isdecimal() and len(value) < 9:
            words.append(f"{name}={min(int(value), MAX_FRAMES)}")
        elif not _IGNORED.fullmatch(name):
            words.append(f"{name}={value}" if value else name)
    return [*(word for meaning in chosen.values() for word in meaning), *words]


def _main(arguments: Sequence[str]) -> int:
    count = next((i for i, word in enumerate(arguments) if word == "--" or word[:1] != "-"), None)
    options = list(arguments[:count])
    command = list(arguments[len(options) :])
    if "--version" in options:
        print(f"adidbg-valgrind {__version__}")
        return 0
    if "--help" in options or "-h" in options:
        print(_USAGE)
        return 0
    if command[:1] != ["--"]:
        command.insert(0, "--")
    options[:0] = os.environ.get("VALGRIND_OPTS", "").split()
    return run.main([*_translated(options), *command], _MemcheckLog)


def main() -> int:
    return guarded(_main, sys.argv[1:])
