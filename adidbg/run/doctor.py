"""The checks of `adidbg doctor`. Each tries one thing that adidbg depends on."""

import ctypes
import json
import mmap
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from adidbg.config import Config, has_mte
from adidbg.errors import AdidbgError
from adidbg.patch.delivery import compiled
from adidbg.patch.delivery.cache import Cache, CacheUnusable, cache_folder
from adidbg.patch.variant import has_bmi2
from adidbg.paths import IS_ARM_HOST, runtime_library
from adidbg.process.preflight import address_space_limit

_HUGE_PAGE = 2 << 20
_MADV_COLLAPSE = 25
_MAP_FIXED = 0x10
_USUAL_MAP_COUNT = 65530
_TIMEOUT_SECONDS = 300
_PLANTED_BUG = """
import ctypes
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
block = ctypes.c_void_p(libc.malloc(24))
libc.free(block)
libc.atoi(block)
"""


class Health(Enum):
    OK = "ok"
    LIMITED = "limited"  # slower, or without one feature
    BROKEN = "BROKEN"


class Result(NamedTuple):
    health: Health
    text: str


def _runtime() -> Result:
    return Result(Health.OK, runtime_library())


def _patcher() -> Result:
    why = compiled.obstacle()
    if why is None:
        return Result(Health.OK, f"compiled, in {compiled.library_path()}")
    text = f"interpreted, so first runs are slower: {why}"
    if compiled.is_wanted():
        text += "; install Python's headers, then reinstall adidbg or run `make runtime`"
    return Result(Health.LIMITED, text)


def _checked_run() -> Result:
    """Plants a use after free in this interpreter, since there may be no compiler."""
    root = Path(__file__).resolve().parents[2]
    command = [sys.executable, "-m", "adidbg", "run", "--json", "-", "--log-file", os.devnull]
    command += ["--", sys.executable, "-S", "-c", _PLANTED_BUG]
    try:
        done = subprocess.run(
            command, cwd=root, stdout=subprocess.PIPE, timeout=_TIMEOUT_SECONDS, check=False
        )
        report = json.loads(done.stdout)
    except (subprocess.TimeoutExpired, ValueError):
        return Result(Health.BROKEN, "`adidbg run` gave no report; reinstall adidbg")
    if any(error["kind"] == "FMR" for error in report["errors"]):
        return Result(Health.OK, "a planted use after free was caught")
    reasons = [report["failure"], *report["warnings"], "please report this"]
    return Result(Health.BROKEN, f"a planted bug was missed: {next(filter(None, reasons))}")


def _address_space() -> Result:
    soft, _ = address_space_limit()
    return Result(Health.OK, "unlimited" if soft < 0 else "set, and adidbg can raise it")


def _setting(name: str) -> int:
    return int(Path("/proc/sys", *name.split(".")).read_text())


def _overcommit() -> Result:
    if _setting("vm.overcommit_memory") != 2:
        return Result(Health.OK, "memory is counted only when used")
    return Result(
        Health.BROKEN,
        "strict accounting counts the runtime's sparse tables in full;"
        " run `sysctl vm.overcommit_memory=0`",
    )


def _map_count() -> Result:
    count = _setting("vm.max_map_count")
    if count >= _USUAL_MAP_COUNT:
        return Result(Health.OK, f"{count:,} mappings a process")
    return Result(
        Health.LIMITED,
        f"{count:,} mappings may be too few for many large blocks;"
        f" run `sysctl vm.max_map_count={_USUAL_MAP_COUNT}`",
    )


def _collapse_shared_page() -> None:
    """Raises unless the kernel turns shared memory into a huge page on request."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    with mmap.mmap(-1, 2 * _HUGE_PAGE) as room:
        # A huge page's address must be aligned like its offset, so it is placed by hand.
        start = ctypes.addressof(ctypes.c_char.from_buffer(room))
        page = ctypes.c_void_p(start + -start % _HUGE_PAGE)
        size = ctypes.c_size_t(_HUGE_PAGE)
        flags = mmap.MAP_SHARED | mmap.MAP_ANONYMOUS | _MAP_FIXED
        access = mmap.PROT_READ | mmap.PROT_WRITE
        if libc.mmap(page, size, access, flags, -1, ctypes.c_long(0)) == page.value:
            ctypes.memset(page, 1, _HUGE_PAGE)
            if libc.madvise(page, size, _MADV_COLLAPSE) == 0:
                return
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _huge_pages() -> Result:
    try:
        _collapse_shared_page()
    except OSError as error:
        return Result(
            Health.LIMITED,
            f"refused for shared memory ({error.strerror}), so large heaps run slower; use Linux"
            " 6.1 or later, with /sys/kernel/mm/transparent_hugepage/shmem_enabled not `deny`",
        )
    return Result(Health.OK, "granted for shared memory")


def _bmi2() -> Result:
    if has_bmi2():
        return Result(Health.OK, "checks use rorx")
    return Result(
        Health.LIMITED,
        "missing, so checks are slower; in a virtual machine, pass BMI2 through",
    )


def _mte() -> Result:
    if has_mte():
        return Result(Health.OK, "`--engine mte` can use the processor's memory tags")
    return Result(Health.LIMITED, "this processor or kernel has none, so use the inline checks")


def _cache() -> Result:
    try:
        cache = Cache(cache_folder(), Config().variant())
        try:
            with tempfile.TemporaryFile(dir=cache.folder, buffering=0) as file:
                file.write(bytes(mmap.PAGESIZE))
        except OSError as error:
            raise CacheUnusable(cache.root, error.strerror or str(error)) from error
    except CacheUnusable as problem:
        return Result(Health.LIMITED, f"every run patches afresh: {problem}")
    if not cache.executable:
        fix = "set ADIDBG_CACHE to a directory elsewhere"
        return Result(Health.LIMITED, f"{cache.root} is on a noexec mount, which is slower; {fix}")
    return Result(Health.OK, cache.root)


def _gdb() -> Result:
    if shutil.which("gdb") is None:
        return Result(Health.LIMITED, "not found, and `adidbg gdb` needs it; install gdb")
    script = "python import sys; print(gdb.VERSION, *sys.version_info[:2])"
    try:
        done = subprocess.run(
            ["gdb", "-nx", "-batch", "-ex", script],
            capture_output=True,
            text=True,
            timeout=_TIMEOUT_SECONDS,
            check=False,
        )
        version, major, minor = done.stdout.strip().rsplit(" ", 2)
        recent = (int(major), int(minor)) >= (3, 10)
    except (subprocess.TimeoutExpired, ValueError):
        return Result(Health.LIMITED, "it has no Python; install the full gdb, not gdb-minimal")
    text = f"{version} with Python {major}.{minor}"
    if not recent:
        return Result(Health.LIMITED, f"{text}; install one with Python 3.10 or later")
    return Result(Health.OK, text)


PROBES: dict[str, Callable[[], Result]] = {
    "runtime": _runtime,
    **({} if IS_ARM_HOST else {"patcher": _patcher}),
    "ulimit -v": _address_space,
    "overcommit": _overcommit,
    "max_map_count": _map_count,
    **({"MTE": _mte} if IS_ARM_HOST else {"huge pages": _huge_pages, "BMI2": _bmi2}),
    "cache": _cache,
    "gdb": _gdb,
    "checked run": _checked_run,
}


def attempt(probe: Callable[[], Result]) -> Result:
    try:
        return probe()
    except AdidbgError as error:
        return Result(Health.BROKEN, str(error))
    except OSError as error:
        return Result(Health.LIMITED, f"could not be tried ({error})")
