"""Checks before a program starts, or is attached to, that it can be run and checked."""

import os
import resource
import stat

from adidbg.abi.memory_map import RESERVATION
from adidbg.elf.headers import EM_AARCH64, EM_X86_64, ET_DYN, ET_EXEC
from adidbg.elf.probe import ElfSummary, probe_fd, probe_path
from adidbg.elf.sanitizers import sanitizer_of_library, sanitizer_of_program
from adidbg.errors import AdidbgError, HasSanitizer, NotOnArm, ProgramNotFound, ProgramNotRunnable
from adidbg.paths import IS_ARM_HOST

SHELL = "/bin/sh"
_MAX_INTERPRETERS = 5  # as the kernel has it
_MACHINES = {3: "x86", 8: "MIPS", 20: "PowerPC", 21: "PowerPC", 22: "s390", 40: "Arm"}
_MACHINES |= {62: "x32", 183: "AArch64", 243: "RISC-V", 258: "LoongArch"}


def _on_path(name: str) -> list[str]:
    directories = os.environ.get("PATH", os.defpath).split(os.pathsep)
    return list(filter(os.path.isfile, (os.path.join(each or ".", name) for each in directories)))


def find_program(name: str) -> str:
    """The file that a shell would run."""
    if os.sep in name:
        return name
    files = _on_path(name)
    if not files:
        here = f"write ./{name} for the one in this directory" if os.path.isfile(name) else None
        raise ProgramNotFound(f"{name!r} is not on the PATH", here or "give the program's path")
    return next((path for path in files if os.access(path, os.X_OK)), files[0])


def find_debugger(name: str) -> str:
    for path in _on_path(name):
        if os.access(path, os.X_OK):
            return path
    raise AdidbgError(f"{name} is not on the PATH", f"install it (on Debian: apt install {name})")


def _require_executable(path: str) -> os.stat_result:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        raise ProgramNotFound(f"{path} does not exist", "check the path, or build it") from None
    except OSError as error:
        raise ProgramNotRunnable(f"{path}: {error.strerror}", "check the path") from None
    if not stat.S_ISREG(status.st_mode):
        what = "a directory" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise ProgramNotRunnable(f"{path} is {what}", "name a program")
    if not os.access(path, os.X_OK):
        if os.statvfs(path).f_flag & os.ST_NOEXEC:
            raise ProgramNotRunnable(f"{path} is on a noexec mount", "copy it elsewhere")
        raise ProgramNotRunnable(f"{path} is not executable", "`chmod +x` it if it is a program")
    return status


def _gains_privileges(path: str, status: os.stat_result) -> str | None:
    """The loader ignores LD_AUDIT in a program that does."""
    setgid = stat.S_ISGID | stat.S_IXGRP
    if status.st_mode & stat.S_ISUID and status.st_uid != os.getuid():
        how = "is setuid"
    elif status.st_mode & setgid == setgid and status.st_gid != os.getgid():
        how = "is setgid"
    elif os.getuid() != 0 and _has_capabilities(path):
        how = "has file capabilities"
    else:
        return None
    with open("/proc/self/status", "rb") as file:
        forbidden = b"NoNewPrivs:\t1" in file.read()
    return None if forbidden or os.statvfs(path).f_flag & os.ST_NOSUID else how


def _has_capabilities(path: str) -> bool:
    try:
        return bool(os.getxattr(path, "security.capability"))
    except OSError:
        return False


def _require_glibc_symbols(path: str) -> None:
    from adidbg.elf.elffile import ElfFile

    image = ElfFile.load(path)
    if image.soname:
        raise AdidbgError(f"{path} is a library", "name a program that uses it")
    if any(image.static_symbols((b"__libc_setup_tls",))):
        return
    if any(image.static_symbols((b"",))):
        raise AdidbgError(
            f"{path} is statically linked without glibc (or is a library), so its heap is unknown",
            "build it against glibc",
        )
    raise AdidbgError(
        f"{path} is statically linked and stripped, so its malloc cannot be found",
        "check a copy that has its symbols, or link it without -static",
    )


def is_static(path: str) -> bool:
    elf = probe_path(path)
    return bool(elf and elf.interpreter is None and not _is_loader(path))


def _is_loader(path: str) -> bool:
    return os.path.basename(os.path.realpath(path)).startswith(("ld-linux", "ld-2."))


def refuse_sanitizer(path: str) -> None:
    """For a whole 64-bit ELF file."""
    with open(path, "rb", buffering=0) as file:
        sanitizer = sanitizer_of_program(file.fileno())
    if sanitizer:
        raise HasSanitizer(
            f"{path} is built with {sanitizer}, which needs the heap and the addresses for itself",
            "check a build without that sanitizer",
        )


def _refuse_preloaded_sanitizer() -> None:
    libraries = os.environ.get("LD_PRELOAD", "").replace(":", " ").split()
    for sanitizer in filter(None, map(sanitizer_of_library, libraries)):
        raise AdidbgError(f"LD_PRELOAD brings in {sanitizer}, which needs the heap", "unset it")


def _require_machine(path: str, elf: ElfSummary, *, emulated: bool) -> None:
    wanted = "AArch64" if emulated or IS_ARM_HOST else "x86-64"
    if not elf.supported:
        machine = _MACHINES.get(elf.machine, f"machine {elf.machine}")
        raise AdidbgError(
            f"{path} is a {elf.bits}-bit {machine} program,"
            " and adidbg checks only x86-64 and little-endian AArch64",
            f"build it for {wanted}",
        )
    if elf.machine == EM_X86_64 and emulated:
        raise AdidbgError(
            f"{path} is an x86-64 program, and --emulator is for AArch64", "leave that out"
        )
    if elf.machine == EM_X86_64 and IS_ARM_HOST:
        raise AdidbgError(f"{path} is an x86-64 program", "build it for AArch64")
    if not (elf.native or emulated):
        raise AdidbgError(
            f"{path} is an AArch64 program, and this machine is x86-64",
            "use `adidbg run --emulator qemu-aarch64 --sysroot /usr/aarch64-linux-gnu`,"
            " or your own sysroot",
        )


def _require_loader(path: str, loader: str, sysroot: str | None) -> None:
    """qemu looks on this machine for what the sysroot lacks."""
    if os.path.exists(loader) or (sysroot and os.path.exists(sysroot + loader)):
        return
    if sysroot is None:
        raise ProgramNotFound(
            f"{path} needs the loader {loader}, which does not exist",
            "install that, or build the program on this system",
        )
    if sysroot != "/" and os.path.islink(sysroot + loader):
        raise ProgramNotFound(
            f"the loader {sysroot + loader} is a link that leads nowhere",
            "make the sysroot's links relative, as `symlinks -cr` does",
        )
    where = "does not exist" if sysroot == "/" else f"is not in {sysroot}"
    raise ProgramNotFound(
        f"{path} needs the loader {loader}, which {where}",
        "give the --sysroot that has it (on Debian: apt install libc6-arm64-cross,"
        " for /usr/aarch64-linux-gnu)",
    )


def _require_checkable(path: str, elf: ElfSummary, sysroot: str | None = None) -> None:
    _require_machine(path, elf, emulated=sysroot is not None)
    if elf.truncated:
        raise ProgramNotRunnable(f"{path} is cut short or damaged", "build or copy it again")
    if elf.type not in (ET_EXEC, ET_DYN):
        raise ProgramNotRunnable(f"{path} is an object or core file", "name a linked program")
    refuse_sanitizer(path)
    if elf.interpreter is None:
        if _is_loader(path):  # which honours LD_AUDIT
            return
        if elf.machine == EM_AARCH64:
            raise AdidbgError(
                f"{path} is statically linked (or is a library),"
                " and static programs cannot be checked on AArch64 yet",
                "link it without -static",
            )
        _require_glibc_symbols(path)
        return
    if "ld-musl" in elf.interpreter:
        raise AdidbgError(f"{path} uses musl, and adidbg needs glibc", "build it against glibc")
    _require_loader(path, elf.interpreter, sysroot)


def _interpreter(path: str, head: bytes) -> str:
    line = os.fsdecode(head[2:].partition(b"\n")[0].partition(b"\0")[0])
    name = line.replace("\t", " ").strip(" ").partition(" ")[0]
    if not name:
        return SHELL
    if not os.path.exists(name):
        crlf = name.endswith("\r")
        raise ProgramNotFound(
            f"the interpreter {name!r} on the #! line of {path} does not exist",
            "convert the script's CRLF line ends to LF" if crlf else "install it, or fix the line",
        )
    return name


def examine(path: str, sysroot: str | None = None) -> str:
    """The ELF file that executing `path` runs. Raises if it cannot be run and checked.

    With `sysroot`, an emulator is to run it.
    """
    for _ in range(_MAX_INTERPRETERS):
        status = _require_executable(path)
        try:
            with open(path, "rb", buffering=0) as file:
                head, elf = file.read(256), probe_fd(file.fileno())
        except OSError as error:
            raise AdidbgError(
                f"{path} cannot be read ({error.strerror}), so it cannot be checked",
                "make it readable",
            ) from None
        if elf:
            _require_checkable(path, elf, sysroot)
            _refuse_preloaded_sanitizer()
            if not sysroot and (how := _gains_privileges(path, status)):
                raise AdidbgError(
                    f"{path} {how}, so the loader refuses to load the runtime into it",
                    "check a plain copy of it, made with `cp`",
                )
            return path
        if sysroot:
            raise ProgramNotRunnable(
                f"{path} is not ELF, and an emulator runs no scripts", "name an AArch64 program"
            )
        if head.startswith(b"#!"):
            path = _interpreter(path, head)
        elif b"\0" in head.partition(b"\n")[0]:
            raise ProgramNotRunnable(f"{path} is neither ELF nor a script", "name a Linux program")
        else:
            path = SHELL
    raise ProgramNotRunnable(f"the #! lines that lead to {path} go round", "name a real program")


def require_attach_works(what: str) -> None:
    if IS_ARM_HOST:
        raise NotOnArm(what, "start the program under `adidbg run` or `adidbg gdb`")


def examine_running(pid: int) -> None:
    """Raises if a process cannot be attached to, as far as can be told without touching it."""
    from adidbg.process import procfs

    status, program = procfs.status(pid), f"/proc/{pid}/exe"
    restart = "restart the program under `adidbg run`"
    if int(status["Tgid"]) != pid:
        raise AdidbgError(f"{pid} is a thread", f"name its process, {status['Tgid']}")
    maps = procfs.mappings(pid)
    if not maps:
        raise AdidbgError(
            f"process {pid} is the kernel's, or its main thread has ended", "check the pid"
        )
    elf = probe_path(program)
    if elf is None:
        raise procfs.refusal(pid)
    if _is_loader(program):
        raise AdidbgError(f"process {pid} was started by running the loader itself", restart)
    try:
        if not (elf.native and elf.interpreter) or "ld-musl" in elf.interpreter:
            _require_checkable(program, elf)
        refuse_sanitizer(program)
    except AdidbgError as error:
        raise AdidbgError(error.cause.replace(program, f"process {pid}"), error.fix) from None
    for each in maps:
        if sanitizer := sanitizer_of_library(each.path):
            raise HasSanitizer(f"process {pid} has {sanitizer}", "check a build without it")
        if each.deleted and os.path.basename(each.path).startswith(("libc.so", "libc-")):
            raise AdidbgError(f"the C library of process {pid} has been replaced on disk", restart)


def address_space_limit(*, is_arm: bool = IS_ARM_HOST) -> tuple[int, int]:
    """The `ulimit -v` that leaves a program what it had, beside the runtime's reservation."""
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    if soft == resource.RLIM_INFINITY:
        return soft, hard
    from adidbg.abi import aarch64

    reserved = aarch64.RESERVATION if is_arm else RESERVATION
    if hard == resource.RLIM_INFINITY:
        return min(soft + reserved, (1 << 63) - 1), hard
    if hard <= reserved:
        raise AdidbgError(
            f"`ulimit -v` is {hard >> 10} KiB, and the tagged heap reserves {reserved >> 10} KiB"
            " of addresses (not of memory)",
            "run without that limit, or set only the soft one (`ulimit -S -v`)",
        )
    return min(soft + reserved, hard), hard
