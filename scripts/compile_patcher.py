"""Compiles the patcher with mypyc, for the wheel's build hook and for `make runtime`.

adidbg works without the result, so a failure costs one line of explanation and nothing else.
"""

import contextlib
import io
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from adidbg.patch.delivery import compiled  # noqa: E402

# -Og would save a third of the time that this takes, and make the patcher a seventh slower.
COMPILE = (
    "-O1",
    "-fno-plt",
    "-fPIC",
    "-fvisibility=hidden",
    "-fno-strict-overflow",
    "-DNDEBUG",
    "-w",
)
_MOST_JOBS = 8


class CannotCompile(Exception):
    pass


def _first_error(output: str) -> str:
    lines = output.splitlines() or ["no reason was given"]
    return next((line for line in lines if "error" in line), lines[-1])


def _translate(scratch: Path) -> tuple[list[str], list[str]]:
    """Returns the C files, and the directories of their headers."""
    from mypyc.build import mypycify

    options = ["--config-file=", f"--cache-dir={scratch}/cache", "--follow-imports=silent"]
    sources = [f"{name.replace('.', '/')}.py" for name in compiled.MODULES]
    output = io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            library, *shims = mypycify(
                [*options, *sources],
                multi_file=True,
                target_dir=str(scratch),
                group_name=compiled.GROUP,
            )
    except SystemExit:
        raise CannotCompile(_first_error(output.getvalue())) from None
    # mypyc would give each module a small library of its own. Here they all go into the one, which
    # works for as long as no two modules have the same last name.
    entries = scratch / "entries.c"
    entries.write_text(
        "".join(
            Path(shim.sources[0]).read_text().replace("PyInit___init__", f"unused_{number}")
            for number, shim in enumerate(shims)
        )
    )
    return [*map(str, library.sources), str(entries)], library.include_dirs


def _run_compiler(*arguments: str) -> None:
    compiler = shlex.split(os.environ.get("CC") or ("gcc" if shutil.which("gcc") else "cc"))
    done = subprocess.run([*compiler, *arguments], capture_output=True, text=True, check=False)
    if done.returncode:
        raise CannotCompile(_first_error(done.stderr))


def build(library: Path) -> None:
    """Replaces the libraries that this Python has for other versions of the sources."""
    headers = sysconfig.get_path("include")
    if not Path(headers, "Python.h").is_file():
        raise CannotCompile("Python's headers are missing (on Debian: apt install python3-dev)")
    library.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        sources, includes = _translate(Path(scratch))
        flags = [*COMPILE, *(f"-I{directory}" for directory in (*includes, headers))]

        def compile_one(source: str) -> str:
            output = f"{scratch}/{sources.index(source)}.o"
            _run_compiler(*flags, "-c", source, "-o", output)
            return output

        with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)), _MOST_JOBS)) as pool:
            objects = list(pool.map(compile_one, sources))
        _run_compiler("-shared", *objects, "-o", f"{scratch}/library")
        for stale in library.parent.glob(f"patcher-*{''.join(library.suffixes)}"):
            stale.unlink()
        Path(scratch, "library").replace(library)


def main(directory: str | None = None) -> None:
    library = Path(compiled.library_path())
    if directory:
        library = Path(directory).resolve() / library.name
    if library.exists() or not compiled.is_wanted():
        return
    os.chdir(ROOT)
    try:
        build(library)
    except (CannotCompile, ImportError, OSError) as error:
        print(f"adidbg's patcher stays uncompiled, and so slower: {error}", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
