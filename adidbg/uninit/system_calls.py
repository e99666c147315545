"""Checks the arguments of a system call that a look-ahead has come to."""

from adidbg.abi.uninit import Use
from adidbg.arch.x86_64.emulator.execution import SYSTEM_CALL_ARGUMENTS
from adidbg.arch.x86_64.emulator.lanes import Used, known, low
from adidbg.arch.x86_64.emulator.machine import Machine

# For each argument that a call always uses: its size, `t` for a pointer to a text that the kernel
# reads, or `b` for one to as many bytes as the next argument says.
_QUICK = """
    close:4 fstat:48 stat:t8 lstat:t8 newfstatat:4t84 statx:4t448 lseek:484 dup:4 dup2:44 dup3:444
    access:t4 faccessat:4t4 pipe:8 pipe2:84 getpid: gettid: getppid: getuid: geteuid: getgid:
    getegid: umask:4 chdir:t fchdir:4 mkdir:t4 mkdirat:4t4 rmdir:t unlink:t unlinkat:4t4 rename:tt
    chmod:t4 fchmod:44 ftruncate:48 truncate:t8 alarm:4 socket:444 listen:44 shutdown:44 getcwd:88
    readlink:t84 uname:8 getrusage:48 sched_yield: clock_gettime:48 getdents64:484 sysinfo:8
"""
_BLOCKING = """
    read:488 write:4b8 pread64:4888 pwrite64:4b88 readv:484 writev:484 open:t4 openat:4t4 ioctl:44
    fcntl:44 poll:844 nanosleep:88 clock_nanosleep:448 sendto:4b84 recvfrom:4884 fsync:4 wait4:484
    getrandom:884 connect:484 accept:48
"""
# The look-ahead does not go on after these.
_FINAL = """
    exit:4 exit_group:4 kill:44 tgkill:444 execve:t88 mmap:8844 munmap:88 mprotect:884 setuid:4
    setgid:4 futex:84
"""
_LONGEST_TEXT = 4096


def _table(text: str) -> dict[str, str]:
    return {name: sizes for name, _, sizes in (word.partition(":") for word in text.split())}


QUICK, BLOCKING = _table(_QUICK), _table(_BLOCKING)
_ARGUMENTS = QUICK | BLOCKING | _table(_FINAL)


def check_arguments(machine: Machine, name: str) -> None:
    """Raises `Used`."""
    kinds = _ARGUMENTS.get(name, "")
    values = []
    for kind, number in zip(kinds, SYSTEM_CALL_ARGUMENTS, strict=False):
        size = 4 if kind == "4" else 8
        values.append(known(low(machine.register(number), size), Use.ARGUMENT, size))
    varying = machine.memory.varying
    for at, kind in enumerate(kinds):
        if kind == "b" and any(0 <= each - values[at] < values[at + 1] for each in varying):
            raise Used(Use.BUFFER, values[at + 1])
        for length in range(_LONGEST_TEXT if kind == "t" and values[at] else 0):
            if not known(machine.load(values[at] + length, 1), Use.BUFFER, length + 1):
                break
