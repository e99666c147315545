"""Where the files that ship beside the Python code are, in an install or in a checkout.

They are strings because importing `pathlib` would slow every run's start.
"""

import os

from adidbg.errors import AdidbgError

PACKAGE = os.path.dirname(os.path.realpath(__file__))
_CHECKOUT = os.path.dirname(PACKAGE)
IS_ARM_HOST = os.uname().machine == "aarch64"


def runtime_library() -> str:
    library = f"{PACKAGE}/lib/libadidbg.so"
    if not os.path.isfile(library):
        raise AdidbgError(
            f"the runtime library {library} is missing",
            "run `make runtime` in a checkout, or reinstall adidbg",
        )
    return library


def emulated_runtime() -> str:
    """As LD_AUDIT is to name it under an emulator; `runtime/build.py` explains $PLATFORM."""
    if IS_ARM_HOST:
        return runtime_library()
    library = f"{PACKAGE}/lib/libadidbg-aarch64.so"
    if not os.path.isfile(library):
        raise AdidbgError(
            f"the runtime library for AArch64, {library}, has not been built",
            "install aarch64-linux-gnu-gcc (on Debian: apt install gcc-aarch64-linux-gnu"
            " libc6-dev-arm64-cross), then reinstall adidbg or run `make runtime` in a checkout",
        )
    return f"{PACKAGE}/lib/libadidbg-$PLATFORM.so"


def include_directory() -> str:
    for directory in (f"{PACKAGE}/include", f"{_CHECKOUT}/runtime/include"):
        if os.path.isfile(f"{directory}/adi.h"):
            return directory
    raise AdidbgError(f"include/adi.h is missing from {PACKAGE}", "reinstall adidbg")


def gdb_loader() -> str:
    return _script("gdb_scripts/adi_gdb.py")


def lldb_loader() -> str:
    return _script("lldb_scripts/adi_lldb.py")


def _script(name: str) -> str:
    # A wheel has the scripts inside the package; a checkout has them beside it.
    for root in (PACKAGE, _CHECKOUT):
        if os.path.isfile(loader := f"{root}/{name}"):
            return loader
    raise AdidbgError(f"{name} is missing from {PACKAGE}", "reinstall adidbg")
