"""Where the files that ship beside the Python code are, in an install or in a checkout."""

from pathlib import Path

from adidbg.errors import AdidbgError

_PACKAGE = Path(__file__).resolve().parent


def runtime_library() -> Path:
    library = _PACKAGE / "lib" / "libadidbg.so"
    if not library.is_file():
        raise AdidbgError(
            f"the runtime library {library} is missing",
            "run `make runtime` in a checkout, or reinstall adidbg",
        )
    return library


def include_folder() -> Path:
    for folder in (_PACKAGE / "include", _PACKAGE.parent / "runtime" / "include"):
        if (folder / "adi.h").is_file():
            return folder
    raise AdidbgError(f"include/adi.h is missing from {_PACKAGE}", "reinstall adidbg")


def gdb_loader() -> Path:
    return _script("gdb_scripts/adi_gdb.py")


def lldb_loader() -> Path:
    return _script("lldb_scripts/adi_lldb.py")


def _script(name: str) -> Path:
    # A wheel has the scripts inside the package; a checkout has them beside it.
    for root in (_PACKAGE, _PACKAGE.parent):
        loader = root / name
        if loader.is_file():
            return loader
    raise AdidbgError(f"{name} is missing from {_PACKAGE}", "reinstall adidbg")
