"""Finds heap errors in unmodified Linux programs and explains them."""

TYPE_CHECKING = False  # importing `typing` would slow every start

if TYPE_CHECKING:
    from collections.abc import Sequence
    from os import PathLike

    from adidbg.commands.scripting import Heap

__version__ = "0.1.0"


def current() -> "Heap":
    """The heap of the program that this gdb or lldb is debugging."""
    from adidbg.commands import scripting

    return scripting.current()


def open_core(
    core: "str | PathLike[str]",
    program: "str | PathLike[str] | None" = None,
    *,
    sysroot: "str | PathLike[str] | None" = None,
    debug_dirs: "Sequence[str | PathLike[str]]" = (),
    alloc_fns: "Sequence[str]" = (),
) -> "Heap":
    """The heap in a core. The other arguments are those of `adidbg core`."""
    from os import fspath

    from adidbg.commands.open_core import CoreFiles, core_context
    from adidbg.commands.scripting import Heap

    program, sysroot = (fspath(each) if each else None for each in (program, sysroot))
    files = CoreFiles(fspath(core), program, sysroot, [fspath(each) for each in debug_dirs])
    return Heap(core_context(files.open(), alloc_fns))
