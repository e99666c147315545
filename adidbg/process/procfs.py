"""Reads /proc: a process's status, mappings and threads, and why it cannot be traced."""

import os
import struct
from typing import NamedTuple

from adidbg.errors import AdidbgError

AT_BASE = 7
DELETED = " (deleted)"


class MapsEntry(NamedTuple):
    start: int
    end: int
    access: str  # as in r-xp
    offset: int
    path: str

    @property
    def deleted(self) -> bool:
        return self.path.endswith(DELETED)


def gone(pid: int) -> AdidbgError:
    return AdidbgError(f"there is no process {pid}", "find its pid with `pgrep NAME`")


def read_proc(pid: int, name: str) -> bytes:
    try:
        with open(f"/proc/{pid}/{name}", "rb") as file:
            return file.read()
    except (FileNotFoundError, ProcessLookupError):
        raise gone(pid) from None
    except PermissionError:
        raise refusal(pid) from None


def status(pid: int) -> dict[str, str]:
    lines = (line.partition(":") for line in os.fsdecode(read_proc(pid, "status")).split("\n"))
    return {name: value.strip() for name, _, value in lines}


def mappings(pid: int, name: str = "maps") -> list[MapsEntry]:
    found = []
    for line in read_proc(pid, name).split(b"\n")[:-1]:
        span, access, offset, _, _, *path = line.split(maxsplit=5)
        start, end = (int(bound, 16) for bound in span.split(b"-"))
        name = os.fsdecode(b"".join(path))
        found.append(MapsEntry(start, end, access.decode(), int(offset, 16), name))
    return found


def resting_pcs(pid: int) -> set[int]:
    """The pcs of threads that are stopped or asleep. Waits until each of the others has run."""
    pcs = set()
    running: dict[str, int | None] = dict.fromkeys(os.listdir(f"/proc/{pid}/task"))
    while running:
        for tid, first_ticks in list(running.items()):
            try:
                place = read_proc(pid, f"task/{tid}/syscall").split()[-1]
                fields = read_proc(pid, f"task/{tid}/stat").rpartition(b")")[2].split()
            except AdidbgError:  # it has ended
                del running[tid]
                continue
            ticks = int(fields[11]) + int(fields[12])  # of its CPU time: utime and stime
            if place != b"running":
                pcs.add(int(place, 16))
                del running[tid]
            elif first_ticks is None:
                running[tid] = ticks
            elif ticks > first_ticks + 2:  # each of the two may just have been due
                del running[tid]
        os.sched_yield()
    return pcs


def auxiliary_vector(pid: int) -> dict[int, int]:
    return dict(struct.iter_unpack("<QQ", read_proc(pid, "auxv")))


def loaded_files(pid: int, maps: list[MapsEntry]) -> dict[str, MapsEntry]:
    """The first mapping of each file that has code, by a path that we can open; the program first.

    A library that has been deleted is left out.
    """
    with_code = {each.path for each in maps if each.access == "r-xp"}
    program = os.readlink(f"/proc/{pid}/exe")
    files: dict[str, MapsEntry] = {}
    for each in sorted(maps, key=lambda each: each.path != program):
        if each.path == program:
            files.setdefault(f"/proc/{pid}/exe", each)
        elif each.path in with_code and each.path.startswith("/") and not each.deleted:
            files.setdefault(f"/proc/{pid}/root{each.path}", each)
    return files


def _yama_scope() -> int:
    try:
        with open("/proc/sys/kernel/yama/ptrace_scope", "rb") as file:
            return int(file.read())
    except OSError:
        return 0


def refusal(pid: int) -> AdidbgError:
    """Which of ptrace's rules most likely keeps us from a process."""
    try:
        with open(f"/proc/{pid}/status", encoding="utf-8", errors="replace") as file:
            fields = {name: rest for name, *rest in map(str.split, file)}
        owner = os.stat(f"/proc/{pid}/mem").st_uid
    except OSError:
        return gone(pid)
    tracer, scope, root = int(fields["TracerPid:"][0]), _yama_scope(), os.geteuid() == 0
    if tracer:
        why = f"process {tracer} is tracing it"
        fix = "detach that, or use `adi start` in it if it is a debugger"
    elif scope >= 3:
        why, fix = "kernel.yama.ptrace_scope is 3", "restart the program under `adidbg run`"
    elif not root and set(fields["Uid:"]) != {str(os.getuid())}:
        why, fix = "it belongs to another user", "run adidbg as that user, or with sudo"
    elif not root and owner != os.getuid():
        why, fix = "it has made itself undumpable", "run adidbg with sudo"
    elif not root and scope:
        why = f"kernel.yama.ptrace_scope is {scope}"
        fix = "run adidbg with sudo, or first `sudo sysctl kernel.yama.ptrace_scope=0`"
    else:
        why = "the system forbids ptrace"
        fix = "give adidbg CAP_SYS_PTRACE (for a container, --cap-add=SYS_PTRACE)"
    return AdidbgError(f"process {pid} cannot be traced, because {why}", fix)
