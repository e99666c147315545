"""The part of `adidbg.model` that a run without errors needs: the report and its coverage."""

from adidbg.lean import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from adidbg.model import Crash, HeapError, Leak

CROSS_LIBRARIES = "/usr/aarch64-linux-gnu/lib"  # or lib64
SYSTEM_LIBRARIES = ("/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/", CROSS_LIBRARIES)
_SYSTEM_PROGRAMS = ("/bin/", "/sbin/", "/usr/bin/", "/usr/sbin/", "/usr/libexec/")


class _Sysroot:
    """The directory that an emulated program has for its root, if there is one."""

    path = "/"

    def seen_by_program(self, path: str) -> str:
        if path.startswith(f"{self.path}/"):
            inner = path[len(self.path) :]
            return f"/usr{inner}" if inner.startswith("/include/") else inner
        return path


sysroot = _Sysroot()


def is_own(path: str) -> bool:
    """Whether a file is the user's, rather than one that came with the system."""
    return not sysroot.seen_by_program(path).startswith(SYSTEM_LIBRARIES + _SYSTEM_PROGRAMS)


class ModuleCoverage(NamedTuple):
    path: str
    sites: int
    checked: int
    status: str
    estimated: (
        bool  # some of the module was never decoded, so that much of `sites` is from its size
    )
    note: str | None
    never_ran: int = 0  # of `checked`, those in functions that would be patched on being entered

    @property
    def own(self) -> bool:
        return is_own(self.path)


class Coverage(NamedTuple):
    blocks: int = 0
    processes: int = 0
    modules: tuple[ModuleCoverage, ...] = ()
    engine: str = "inline"  # under any other, the only sites are system calls

    @property
    def sites(self) -> int:
        return sum(module.sites for module in self.modules)

    @property
    def checked(self) -> int:
        return sum(module.checked for module in self.modules)

    @property
    def never_ran(self) -> int:
        return sum(module.never_ran for module in self.modules)

    @property
    def own(self) -> "Coverage":
        """That of the user's own modules."""
        return self._replace(modules=tuple(module for module in self.modules if module.own))


class Exit(NamedTuple):
    """How a program ended: exactly one of these is set."""

    code: int | None
    signal: int | None

    @property
    def status(self) -> int:
        """As a shell gives it."""
        return 128 + self.signal if self.signal else self.code or 0


class Report(NamedTuple):
    command: tuple[str, ...]
    exit: Exit | None  # None if the program was never started
    seed: int
    errors: tuple["HeapError", ...] = ()
    crashes: tuple["Crash", ...] = ()
    coverage: Coverage = Coverage()
    warnings: tuple[str, ...] = ()  # something went unchecked
    notes: tuple[str, ...] = ()
    failure: str | None = None  # why the run says nothing about the program
    suppressed: int = 0  # occurrences
    leaks: tuple["Leak", ...] | None = None  # direct first, largest first; None if none were sought
    suppressions: tuple[tuple[str, int], ...] = ()  # each one's name, and how often it was used
    # Under Memcheck's rules, every live block: each leak, and whether it is suppressed.
    in_use: tuple[tuple["Leak", bool], ...] | None = None

    @property
    def unique(self) -> int:
        """A leak counts as an error."""
        return len(self.errors) + len(self.leaks or ())

    @property
    def total(self) -> int:
        return sum(error.times for error in self.errors) + len(self.leaks or ())
