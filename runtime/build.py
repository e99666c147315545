"""The one recipe for the runtime library, used by the wheel's build hook and by `make runtime`."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SOURCES = Path(__file__).resolve().parent
LIBRARY = SOURCES.parent / "adidbg" / "lib" / "libadidbg.so"

# No -g: a debugger must not step into the runtime. The symbol table stays, for its breakpoints.
COMPILE = (
    "-std=gnu11",
    "-O2",
    "-fPIC",
    "-fvisibility=hidden",
    "-ffreestanding",
    "-fms-extensions",  # lets `struct span_state` embed `struct span` without a name
    "-fno-stack-protector",
    "-fno-strict-aliasing",
    "-fcf-protection=none",
    "-fasynchronous-unwind-tables",
    "-U_FORTIFY_SOURCE",
    "-D_GNU_SOURCE",
    "-Wall",
    "-Wextra",
)
# Checks run between two of the program's instructions, with its vector registers live. Only the
# string functions' checks start at a call boundary, and they stay out of LTO so that their vector
# code is never inlined elsewhere.
SCALAR = ("-mgeneral-regs-only", "-flto", "-flto-partition=one")
VECTOR_SOURCES = {"intercept/strings.c"}
LINK = (
    "-shared",
    "-nostdlib",
    "-Wl,-z,now,-z,defs,-z,noexecstack,-Bsymbolic,-soname,libadidbg.so",
    "-l:ld-linux-x86-64.so.2",
)


def _compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or ("gcc" if shutil.which("gcc") else "cc"))
    if not shutil.which(command[0]):
        sys.exit(
            f"adidbg needs a C compiler to build its runtime, and there is no `{command[0]}`; "
            "install one (on Debian: apt install gcc libc6-dev) or name it in CC"
        )
    return command


def abi_header() -> str:
    # A child process keeps the checkout out of the build frontend's own `sys.path`.
    return subprocess.check_output(
        [sys.executable, "-B", "-m", "adidbg.abi.header"],
        env=os.environ | {"PYTHONPATH": str(SOURCES.parent)},
        text=True,
    )


def build(library: Path = LIBRARY, *, werror: bool = False) -> None:
    """Replaces `library` by rename, since running programs may have the old one mapped."""
    if (sys.platform, os.uname().machine) != ("linux", "x86_64"):
        sys.exit("adidbg runs only on x86-64 Linux")
    compiler = [*_compiler(), *COMPILE, *(["-Werror"] if werror else [])]
    library.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:

        def run(*arguments: str | Path) -> None:
            if subprocess.call([*compiler, "-I.", f"-I{SOURCES}", *arguments], cwd=scratch):
                sys.exit("adidbg's runtime did not compile; the compiler's messages are above")

        Path(scratch, "abi.h").write_text(abi_header())
        objects = []
        for source in sorted(SOURCES.rglob("*.[cS]")):
            name = source.relative_to(SOURCES).as_posix()
            objects.append(name.replace("/", "-") + ".o")
            run(*(() if name in VECTOR_SOURCES else SCALAR), "-c", source, "-o", objects[-1])
        run(*SCALAR, *objects, *LINK, "-o", library.name)
        Path(scratch, library.name).replace(library)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--werror", action="store_true", help="treat warnings as errors")
    build(werror=parser.parse_args().werror)
