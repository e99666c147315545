"""The one recipe for the runtime libraries, used by the wheel's build hook and `make runtime`."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

SOURCES = Path(__file__).resolve().parent
LIBRARIES = SOURCES.parent / "adidbg" / "lib"
HOST = os.uname().machine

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
)


class Flags(NamedTuple):
    compile: tuple[str, ...]
    link: tuple[str, ...]


ARCHITECTURES = {
    "x86_64": Flags(("-fcf-protection=none",), ("-l:ld-linux-x86-64.so.2",)),
    "aarch64": Flags(
        ("-mbranch-protection=none", "-mno-outline-atomics", "-fno-omit-frame-pointer"),
        ("-l:ld-linux-aarch64.so.1", "-Wl,-z,max-page-size=65536"),
    ),
}
# The sources of the features that arch/supported.h gives to one architecture.
ONLY_ON = {
    "x86_64": """
        attach edits marks uninit annotations/outside_heap.c base/tag.c heap/small_pages.c
        intercept/gs_base.c intercept/guard.c intercept/guard_faults.c intercept/shadow_stack.c
        syscalls/call_marks.c syscalls/hot_patch.c
    """,
    "aarch64": "heap/memory_tags.c intercept/mte.c  intercept/out_of_line.c",
}
CROSS_COMPILER = "aarch64-linux-gnu-gcc"
# An emulated program's LD_AUDIT names libadidbg-$PLATFORM.so. If it executes a program of the
# host's, that loader reads $PLATFORM as one of these, and finds a library that declines to audit.
HOST_PLATFORMS = ("x86_64", "haswell", "xeon_phi")
_DECLINER = "unsigned la_version(unsigned version) { return 0; }"


class BuildFailed(Exception):
    pass


def _compiler(architecture: str) -> list[str]:
    if architecture == HOST:
        variable, default = "CC", "gcc" if shutil.which("gcc") else "cc"
        packages = "gcc libc6-dev"
    else:
        variable, default = "CC_AARCH64", CROSS_COMPILER
        packages = "gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
    command = shlex.split(os.environ.get(variable) or default)
    if not shutil.which(command[0]):
        raise BuildFailed(
            f"adidbg needs a C compiler to build its runtime, and there is no `{command[0]}`; "
            f"install one (on Debian: apt install {packages}) or name it in {variable}"
        )
    return command


def abi_header(architecture: str = HOST) -> str:
    # A child process keeps the checkout out of the build frontend's own `sys.path`.
    return subprocess.check_output(
        [sys.executable, "-B", "-m", "adidbg.abi.header", architecture],
        env=os.environ | {"PYTHONPATH": str(SOURCES.parent)},
        text=True,
    )


def sources(architecture: str) -> list[Path]:
    others = ARCHITECTURES.keys() - {architecture}
    left_out = [SOURCES / name for other in others for name in ONLY_ON[other].split()]
    left_out += [directory for other in others for directory in SOURCES.glob(f"*/{other}")]
    found = sorted(SOURCES.rglob("*.[cS]"))
    return [source for source in found if not any(map(source.is_relative_to, left_out))]


def _build_decliners(scratch: str) -> None:
    first, *others = (Path(scratch, f"libadidbg-{name}.so") for name in HOST_PLATFORMS)
    command = [*_compiler(HOST), "-shared", "-fPIC", "-nostdlib", "-s", "-xc", "-", f"-o{first}"]
    if subprocess.run(command, input=_DECLINER, text=True, check=False).returncode:
        raise BuildFailed(f"{first.name} did not compile; the compiler's messages are above")
    for other in others:
        shutil.copy(first, other)


def _build_one(architecture: str, directory: Path, werror: bool) -> None:
    """Replaces libraries by rename, since running programs may have the old ones mapped."""
    flags = ARCHITECTURES[architecture]
    compiler = [*_compiler(architecture), *COMPILE, *flags.compile, *["-Werror"] * werror]
    library = "libadidbg.so" if architecture == HOST else f"libadidbg-{architecture}.so"
    with tempfile.TemporaryDirectory(dir=directory) as scratch:

        def run(*arguments: str | Path) -> None:
            if subprocess.call([*compiler, "-I.", f"-I{SOURCES}", *arguments], cwd=scratch):
                raise BuildFailed(
                    f"adidbg's runtime for {architecture} did not compile;"
                    " the compiler's messages are above"
                )

        def compile_one(source: Path) -> str:
            name = source.relative_to(SOURCES).as_posix()
            output = name.replace("/", "-") + ".o"
            run(*(() if name in VECTOR_SOURCES else SCALAR), "-c", source, "-o", output)
            return output

        Path(scratch, "abi.h").write_text(abi_header(architecture))
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            objects = list(pool.map(compile_one, sources(architecture)))
        run(*SCALAR, *objects, *LINK, *flags.link, "-o", library)
        if architecture != HOST:
            _build_decliners(scratch)
        for built in Path(scratch).glob("*.so"):
            built.replace(directory / built.name)


def _can_cross_compile() -> bool:
    has_compiler = os.environ.get("CC_AARCH64") or shutil.which(CROSS_COMPILER)
    return HOST == "x86_64" and bool(has_compiler)


def build(directory: Path = LIBRARIES, *, only: str | None = None, werror: bool = False) -> None:
    """Builds this machine's runtime, and AArch64's too if there is a cross compiler.

    An install does not fail for the second, unless that was asked for, or `werror` is set.
    """
    if sys.platform != "linux" or HOST not in ARCHITECTURES:
        sys.exit("adidbg runs only on x86-64 and AArch64 Linux")
    if only not in (None, HOST, "aarch64"):
        sys.exit(f"the runtime for {only} can be built only on such a machine")
    wanted = [only] if only else [HOST, *["aarch64"] * _can_cross_compile()]
    directory.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as pool:
        builds = {name: pool.submit(_build_one, name, directory, werror) for name in wanted}
    for name, outcome in builds.items():
        try:
            outcome.result()
        except BuildFailed as failure:
            if werror or name == wanted[0]:
                sys.exit(str(failure))
            print(f"{failure}; `adidbg run --emulator` will not work", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--werror", action="store_true", help="treat warnings as errors")
    parser.add_argument("--only", choices=ARCHITECTURES, help="build for this architecture alone")
    options = parser.parse_args()
    build(only=options.only, werror=options.werror)
