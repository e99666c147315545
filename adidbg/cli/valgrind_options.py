"""Reads Valgrind's options from its files and its command line, and says what becomes of each."""

import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence

from adidbg.errors import AdidbgError

KINDS = ("definite", "indirect", "possible", "reachable")
HEURISTICS = ("stdstring", "length64", "newarray", "multipleinheritance")

_RC_NAME = ".valgrindrc"
_RC_LIMIT = 1 << 20
_FLAG = "no|yes"
_BYTE = "(0[xX])?0*[0-9a-fA-F]{1,2}"
_ADDRESS = r"\d{1,3}(\.\d{1,3}){3}(:\d{1,5})?"


def _set_of(names: Sequence[str]) -> str:
    one = f"({'|'.join(names)})"
    return f"all|none|{one}?(,{one}?)*"


# By option: a pattern of its values, and those values in words if the pattern will not do.
_DONE = {
    "--tool": ("memcheck", ""),
    "--leak-check": ("no|summary|yes|full", ""),
    "--gen-suppressions": ("no|yes|all", ""),
    "--show-error-list": ("no|yes|all", ""),
    **dict.fromkeys(
        (
            *("--xml", "--trace-children", "--time-stamp", "--demangle", "--exit-on-first-error"),
            *("--show-reachable", "--show-possibly-lost"),
            *("--show-mismatched-frees", "--undef-value-errors", "--command-line-only"),
            *("--run-libc-freeres", "--run-cxx-freeres", "--enable-debuginfod"),
        ),
        (_FLAG, ""),
    ),
    "--show-leak-kinds": (_set_of(KINDS), f"all|none|{','.join(KINDS)}"),
    "--errors-for-leak-kinds": (_set_of(KINDS), f"all|none|{','.join(KINDS)}"),
    "--leak-check-heuristics": (_set_of(HEURISTICS), f"all|none|{','.join(HEURISTICS)}"),
    "--malloc-fill": (_BYTE, "0x00 to 0xff"),
    "--free-fill": (_BYTE, "0x00 to 0xff"),
    "--log-fd": (r"\d{1,9}", "NUMBER"),
    "--xml-fd": (r"\d{1,9}", "NUMBER"),
    "--num-callers": (r"\d{1,8}", "NUMBER"),
    "--main-stacksize": (r"\d{1,15}|0[xX][0-9a-fA-F]{1,12}", "BYTES"),
    "--log-socket": (_ADDRESS, "IPADDRESS:PORT"),
    "--xml-socket": (_ADDRESS, "IPADDRESS:PORT"),
    "--log-file": (".+", "FILE"),
    "--xml-file": (".+", "FILE"),
    "--extra-debuginfo-path": (".+", "DIRECTORY"),
    "--xml-user-comment": ("(?s:.*)", "TEXT"),
    "--error-markers": (".*", "BEGIN,END"),
    "--trace-children-skip": (".{0,1000}", "GLOB,... in up to 1,000 characters"),
    "--trace-children-skip-by-arg": (".{0,1000}", "GLOB,... in up to 1,000 characters"),
}
# Whatever their values, these change no verdict: they tune Valgrind's own workings or its text.
_HARMLESS = re.compile(
    r"--(verbose|child-silent-after-fork|error-limit|keep-(debuginfo|stacktraces)|input-fd|dsymutil"
    r"|default-suppressions|max-(stackframe|threads)|valgrind-stacksize|(core-)?redzone-size"
    r"|show-(below-main|emwarns)|fullpath-after|allow-mismatched-debuginfo"
    r"|smc-check|read-(inline|var)-info|vgdb(-poll|-prefix|-shadow-registers)?|sim-hints|fair-sched"
    r"|kernel-variant|merge-recursive-frames|num-transtab-sectors|avg-transtab-entry-size"
    r"|aspace-minaddr|soname-synonyms|sigill-diagnostics|unw-stack-scan-(thresh|frames)"
    r"|resync-filter|scheduling-quantum|leak-resolution|track-origins|expensive-definedness-checks"
    r"|freelist-(vol|big-blocks)|workaround-gcc296-bugs|ignore-range-below-sp|stats|sanity-level"
    r"|xtree-((memory|leak)-file|compress-strings)|sym-offsets|progress-interval|(vex|px)-.*"
    r"|(callgrind|cachegrind|massif|helgrind|drd|dhat|lackey|none|exp-\w+):.*)"
)
_DEBUG = "use `adidbg gdb`, `adidbg gdbserver` or --on-error=gdb"
_PROFILE = "use Valgrind itself to profile a heap"
# By option: the values that ask for nothing, and what to do about the others, which are refused.
_REFUSED = {
    "--xtree-memory": ("none", _PROFILE),
    "--xtree-leak": ("no", "use --html=F or --xml=yes for a report of the leaks"),
    "--require-text-symbol": ("", "check for the symbol with nm"),
    "--debuginfo-server": ("", "set DEBUGINFOD_URLS, or give --extra-debuginfo-path"),
}
# Likewise, but the run goes on and warns of what is not done.
_UNCHECKED = {
    "--track-fds": ("no", "open file descriptors are not listed"),
    "--partial-loads-ok": ("yes", "loads that are partly in a block are judged as always"),
    "--show-realloc-size-zero": ("no", "a realloc to size 0 is not reported"),
    "--vgdb-error": (r"\d{6,}", _DEBUG),
    "--vgdb-stop-at": ("none", _DEBUG),
    "--alignment": ("8|16|32|64", "blocks are aligned to 64 bytes"),
    "--ignore-ranges": ("", "addresses differ from Valgrind's, so write a suppression"),
    "--realloc-zero-bytes-frees": ("yes", "realloc does as glibc's does"),
}


def _rc_words(path: str, warnings: list[str], *, must_be_private: bool) -> list[str]:
    try:
        status = os.stat(path)
        # Whoever else can write to the current directory could otherwise choose our output files.
        is_shared = status.st_uid != os.geteuid() or status.st_mode & stat.S_IWOTH
        if not stat.S_ISREG(status.st_mode) or (must_be_private and is_shared):
            warnings.append(
                f"{path} was not read, because it is not a regular file, is another user's, or"
                " can be written by anyone"
            )
            return []
        with open(path, "rb") as file:
            text = os.fsdecode(file.read(_RC_LIMIT)).removeprefix("\ufeff")
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        warnings.append(f"{path} was not read ({error.strerror})")
        return []
    return _words(re.sub(r"(?m)(^|\s)#.*", "", text), path)


def _words(text: str, source: str) -> list[str]:
    for word in text.split():
        if not word.startswith("-") or word == "--" or "\0" in word:
            raise AdidbgError(
                f"{source} has {word!r}, which is no option", "write each as --name=value"
            )
    return text.split()


def _stored(warnings: list[str]) -> Iterator[str]:
    home = os.environ.get("HOME")
    if home:
        yield from _rc_words(os.path.join(home, _RC_NAME), warnings, must_be_private=False)
    yield from _words(os.environ.get("VALGRIND_OPTS", ""), "VALGRIND_OPTS")
    if not home or os.path.realpath(home) != os.path.realpath(os.curdir):
        yield from _rc_words(f"./{_RC_NAME}", warnings, must_be_private=True)


def _members(value: str, names: Sequence[str]) -> set[str]:
    return set(names) if value == "all" else set(value.split(",")) - {"none", ""}


class ValgrindOptions:
    """Of each option the last counts, and the command line comes after the files."""

    def __init__(self, words: Sequence[str]) -> None:
        self.values: dict[str, str] = {}  # of those that are done, in the order of their last use
        self.others: list[str] = []  # which `adidbg run` may know
        self.warnings: list[str] = []
        self.shown_kinds = {"definite", "possible"}
        stored = [] if "--command-line-only=yes" in words else list(_stored(self.warnings))
        limited: dict[str, str] = {}
        every = [*stored, *words]
        if "--leaks" in every:  # of `adidbg run`, and no other option takes it back
            every = [*(word for word in every if word != "--leaks"), "--leak-check=full"]
        for name, value in self._split(every):
            if name in _DONE:
                self._take(name, value)
            elif name in _REFUSED or name in _UNCHECKED:
                limited[name] = value
            elif not _HARMLESS.fullmatch(name):
                self.others.append(f"{name}={value}" if value else name)
        for name, value in limited.items():
            accepted, text = _REFUSED.get(name) or _UNCHECKED[name]
            if not re.fullmatch(accepted, value) and name in _REFUSED:
                raise AdidbgError(f"adidbg-valgrind does not do {name}={value}", text)
            if not re.fullmatch(accepted, value):
                self.warnings.append(f"{name}={value} is not done: {text}")

    def flag(self, name: str, *, default: bool = False) -> bool:
        return self.values[name] != "no" if name in self.values else default

    def members(self, name: str, names: Sequence[str], default: str) -> tuple[str, ...]:
        return tuple(_members(self.values.get(name, default), names))

    def last_of(self, *names: str) -> tuple[str, str] | None:
        return next((each for each in reversed(self.values.items()) if each[0] in names), None)

    @staticmethod
    def _split(words: Iterable[str]) -> Iterator[tuple[str, str]]:
        for word in words:
            if re.fullmatch("-[vsd]+", word):
                yield ("--show-error-list", "yes") if word.strip("-d") else ("--verbose", "")
            else:
                name, _, value = re.sub("^--memcheck:", "--", word).partition("=")
                yield name, value

    def _take(self, name: str, value: str) -> None:
        pattern, words = _DONE[name]
        if not re.fullmatch(pattern, value):
            raise AdidbgError(
                f"adidbg-valgrind does not do {name}={value}", f"use {name}={words or pattern}"
            )
        self.values.pop(name, None)
        self.values[name] = value
        if name == "--show-leak-kinds":
            self.shown_kinds = _members(value, KINDS)
        elif name == "--show-reachable":
            self.shown_kinds = set(KINDS) if value == "yes" else self.shown_kinds - {"reachable"}
        elif name == "--show-possibly-lost":
            self.shown_kinds = self.shown_kinds - {"possible"} | (
                {"possible"} if value == "yes" else set()
            )
