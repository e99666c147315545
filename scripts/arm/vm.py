#!/usr/bin/env python3
"""Runs a shell script on a real arm64 kernel, in qemu-system with no network.

The script starts in /job, with the files of --add. /src is a copy of the checkout. `adidbg` runs
that copy, with the runtime that `make runtime` has built for AArch64. gcc, g++, gdb and pytest are
there too, but are slow. What the script leaves in /out comes back, and its status is this one's.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import kernels
import qemu
from debian import CHECKOUT, FILES, fail, host_architecture, run
from guest import SUITES, Guest, compile_python, guest

_ANSWER_SIZE = 8 << 30  # sparse
_ENTRY_POINTS = {"adidbg": "main", "adidbg-valgrind": "valgrind"}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("script", type=Path)
    add("--add", type=Path, action="append", default=[], metavar="PATH", help="copy this to /job")
    add("--out", type=Path, metavar="D", help="where the files in /out go")
    add(
        "--kernel",
        choices=kernels.NAMES,
        default=kernels.NAMES[0],
        help="the last two are built on first use, which takes some minutes (default: %(default)s)",
    )
    add("--suite", choices=SUITES, default=SUITES[0], help="of the programs (default: %(default)s)")
    add("--cpu", default="max,pauth-impdef=on", help="as qemu takes it (default: %(default)s)")
    add("--no-mte", action="store_true", help="a machine without memory tags")
    add("--cores", type=int, default=2, metavar="N", help="(default: %(default)s)")
    add("--memory", default="4G", metavar="SIZE", help="(default: %(default)s)")
    add("--timeout", type=int, default=600, metavar="SECONDS", help="(default: %(default)s)")
    add(
        "--uninstalled",
        action="store_true",
        help="as on a new machine: no `adidbg`, no runtime in /src, and no patches from before",
    )
    options = parser.parse_args()
    for path in options.script, *options.add:
        if not path.exists():
            fail(f"{path} does not exist")
    return options


def _copy_checkout(copy: Path) -> None:
    listing = "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"
    for name in run(*listing, cwd=CHECKOUT).split("\0"):
        if (CHECKOUT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(CHECKOUT / name, copy / name)


def _install(stage: Path, system: Guest) -> None:
    name = "libadidbg.so" if host_architecture() == "arm64" else "libadidbg-aarch64.so"
    runtime = CHECKOUT / "adidbg" / "lib" / name
    if not runtime.is_file():
        fail(f"{runtime} has not been built; run `make runtime` with aarch64-linux-gnu-gcc there")
    package, commands = stage / "src/adidbg", stage / "usr/local/bin"
    (package / "lib").mkdir()
    shutil.copy2(runtime, package / "lib/libadidbg.so")
    compile_python(system.root, package, "/src/adidbg")
    site = stage / "usr/lib/python3/dist-packages"
    site.mkdir(parents=True)
    (site / "adidbg.pth").write_text("/src\n")
    commands.mkdir(parents=True)
    for command, module in _ENTRY_POINTS.items():
        (commands / command).write_text(
            "#!/usr/bin/python3\nimport sys\n"
            f"from adidbg.cli.{module} import main\nsys.exit(main())\n"
        )
        (commands / command).chmod(0o755)


def _pack_job(scratch: Path, options: argparse.Namespace, system: Guest, patches: Path) -> None:
    stage = scratch / "stage"
    _copy_checkout(stage / "src")
    (stage / "job").mkdir()
    for path in options.add:
        run("cp", "-aH", path, stage / "job")
    (stage / "job/run").write_bytes(options.script.read_bytes())
    if not options.uninstalled:
        _install(stage, system)
        if patches.is_file():
            run("tar", "-xf", patches, "-C", stage)
    run("tar", "-cf", scratch / "job", "-C", stage, *sorted(p.name for p in stage.iterdir()))


def _pack_initrd(scratch: Path, kernel: kernels.Kernel, system: Guest) -> None:
    tree = scratch / "initial"
    (tree / "modules").mkdir(parents=True)
    shutil.copy(system.busybox, tree)
    shutil.copy(Path(__file__).with_name("init"), tree)
    (tree / "init").chmod(0o755)
    for number, module in enumerate(kernel.modules):
        (tree / f"modules/{number:02}.ko").write_bytes(module)
    run("sh", "-c", "find . | cpio --quiet -o -H newc -R 0:0 >../initrd", cwd=tree)


def _boot(scratch: Path, options: argparse.Namespace, image: Path, system: Guest) -> None:
    with open(scratch / "answer", "wb") as answer:
        answer.truncate(_ANSWER_SIZE)
    (scratch / "root").symlink_to(system.disk)
    command: list[str | Path] = [qemu.system(), "-nodefaults", "-nic", "none", "-no-reboot"]
    command += "-M", f"virt,mte={'off' if options.no_mte else 'on'}", "-cpu", options.cpu
    command += "-smp", str(options.cores), "-m", options.memory
    command += "-display", "none", "-serial", "stdio", "-kernel", image, "-initrd", "initrd"
    command += "-append", "console=ttyAMA0 quiet loglevel=1 panic=-1 cryptomgr.notests"
    # The kernel names them in the reverse order.
    for name in "answer", "job", "root":
        drive = f"file={name},id={name},format=raw,if=none,cache=unsafe"
        command += "-drive", drive + ",snapshot=on" * (name == "root")
        command += "-device", f"virtio-blk-device,drive={name}"
    try:
        subprocess.run(
            command, cwd=scratch, stdin=subprocess.DEVNULL, timeout=options.timeout, check=True
        )
    except subprocess.TimeoutExpired:
        fail(f"the machine was still running after {options.timeout} s; see --timeout")
    except subprocess.CalledProcessError:
        fail("qemu failed; its messages are above")


def _unpack_answer(scratch: Path, options: argparse.Namespace, patches: Path) -> int:
    answer = scratch / "answered"
    answer.mkdir()
    run("tar", "-xf", scratch / "answer", "-C", answer, "--no-same-owner", "--touch")
    if not (answer / "status").is_file():
        fail("the machine stopped before the script had ended")
    if options.out:
        shutil.copytree(answer / "out", options.out, symlinks=True, dirs_exist_ok=True)
    if not options.uninstalled:
        run("tar", "-cf", scratch / "patches", "-C", answer, "cache")
        (scratch / "patches").replace(patches)
    return int((answer / "status").read_text())


def main() -> int:
    options = _options()
    kernel, system = kernels.kernel(options.kernel), guest(options.suite)
    patches = FILES / f"patches-{options.suite}.tar"  # patching is slow under emulation
    with tempfile.TemporaryDirectory(dir=FILES) as folder:
        scratch = Path(folder)
        _pack_job(scratch, options, system, patches)
        _pack_initrd(scratch, kernel, system)
        _boot(scratch, options, kernel.image, system)
        return _unpack_answer(scratch, options, patches)


if __name__ == "__main__":
    sys.exit(main())
