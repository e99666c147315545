"""Injects the runtime, and a request for it, into a stopped process, as `abi.inject` lays out.

Making the process execute the request is for the caller: ptrace, or a debugger.
"""

import functools
import os
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from adidbg import arch
from adidbg.abi.inject import (
    INJECT_MAGIC,
    SLOT_IS_READ_ONLY,
    HeldThread,
    InjectRequest,
    Outcome,
    Task,
)
from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.abi.layout import offset_of, pack, size_of
from adidbg.abi.memory_map import INJECT_REQUEST, INJECTED_RUNTIME, STATE_ADDRESSES
from adidbg.elf.elffile import ElfFile
from adidbg.errors import AdidbgError, BadElf, MissingMemory
from adidbg.paths import runtime_library
from adidbg.process import procfs
from adidbg.target import MIN_PAGE, Target, read_struct, read_word

_WORD = struct.Struct("<Q")
_CONTEXT = struct.Struct(f"<{len(arch.CONTEXT_REGISTERS)}Q")
_R_DEBUG = struct.Struct("<i4xQQi")  # version, map, hook, state
_COMMAND_LIMIT = 8 << 10
_ALL_ACCESS = 7
_PRIVATE_ANONYMOUS_NOREPLACE = 0x2 | 0x20 | 0x10_0000
_NO_FILE = (1 << 64) - 1
_ZEROS_BEFORE_BOOTSTRAP = 32
_FUNCTION_ALIGNMENT = 16


class WritableTarget(Target, Protocol):
    def write(self, address: int, data: bytes) -> None: ...


class AttachInfo(NamedTuple):
    """What the runtime is told in place of the environment of an exec."""

    runtime: str
    settings: str
    monitor: int = 0  # the pid of the adidbg that reads the reports
    needs_gs: bool = False


@functools.cache
def _runtime() -> ElfFile:
    return ElfFile.load(runtime_library())


def runtime_address(name: str) -> int:
    return INJECTED_RUNTIME + next(s.address for s in _runtime().exports if s.name == name)


def runtime_span() -> range:
    return range(INJECTED_RUNTIME, INJECTED_RUNTIME + _runtime().end)


@functools.cache
def _linkage(path: str, _mapping: procfs.MapsEntry) -> tuple[int, Sequence[int]]:
    """Where a file starts, and its slots that may be bound to a string routine."""
    try:
        image = ElfFile.load(path)
        return image.start - image.start % MIN_PAGE, image.bound_slots()
    except BadElf:
        return 0, ()


def request_in(target: Target) -> InjectRequest | None:
    """None unless the runtime has been injected."""
    try:
        request = read_struct(target, InjectRequest, INJECT_REQUEST)
    except MissingMemory:
        return None
    return request if request.magic == INJECT_MAGIC else None


def preload_linkage(pid: int) -> None:
    """Does the slow part of `Injector` while the process still runs."""
    for path, mapping in procfs.loaded_files(pid, procfs.mappings(pid)).items():
        _linkage(path, mapping)


class Injector:
    """Good for as long as the process stays stopped."""

    def __init__(self, pid: int, memory: WritableTarget) -> None:
        self._pid = pid
        self._memory = memory
        self._maps = procfs.mappings(pid)
        self._files = procfs.loaded_files(pid, self._maps)
        self._loader = procfs.auxiliary_vector(pid).get(procfs.AT_BASE, 0)
        self._r_debug = self._find_r_debug()
        self.is_mapped = any(each.start == INJECT_REQUEST for each in self._maps)
        self.request = request_in(memory)
        if self.request:
            self._require_same_version()
        elif any(each.start in STATE_ADDRESSES for each in self._maps):
            raise AdidbgError(
                f"process {pid} has been checked since it started", "see that adidbg's report"
            )

    def is_busy(self) -> bool:
        """Whether its list of modules is changing, or threads are still in the last request."""
        if self.request and self.request.arrived:
            return True
        if not self._r_debug:
            return False
        _, modules, hook, changing = _R_DEBUG.unpack(
            self._memory.read(self._r_debug, _R_DEBUG.size)
        )
        return bool(changing or not modules or not hook)

    def mmap_arguments(self) -> list[int]:
        size = runtime_span().stop - INJECT_REQUEST
        return [INJECT_REQUEST, size, _ALL_ACCESS, _PRIVATE_ANONYMOUS_NOREPLACE, _NO_FILE, 0]

    def require_mapped(self, result: int) -> None:
        if result != INJECT_REQUEST:
            reason = os.strerror(-result % (1 << 64) % MIN_PAGE)
            raise AdidbgError(
                f"process {self._pid} could not map the runtime ({reason})",
                "lift its `ulimit -v`, MemoryDenyWriteExecute or SELinux's execmem rule",
            )

    def place_bootstrap(self) -> int:
        """Copies the code that maps the runtime into the padding after some file's code.

        Returns how far the copy is from the same code in the runtime.
        """
        original = runtime_address("adi_foothold")
        code = _runtime().read(
            original - INJECTED_RUNTIME, runtime_address("adi_foothold_end") - original
        )
        spare = bytes(_ZEROS_BEFORE_BOOTSTRAP)
        paths = {each.path for each in self._files.values()} | {"[vdso]"}
        for each in self._maps:
            if each.access == "r-xp" and each.path in paths:
                place = each.end - len(code)
                tail = self._memory.read(place - len(spare), len(spare + code))
                if tail in (spare + code, bytes(len(tail))):
                    self._memory.write(place, code)
                    return place - original
        raise AdidbgError(
            f"process {self._pid} has no spare bytes behind its code",
            "link the program dynamically, and start it with `adidbg run`",
        )

    def load(self) -> None:
        """Needs the mapping. Until the magic is there, nothing in the process leads into it."""
        image = _runtime()
        for segment in image.segments:
            data = image.read(segment.address, segment.end - segment.address)
            self._memory.write(INJECTED_RUNTIME + segment.address, data)
        for slot, value in image.relative_pointers().items():
            self._memory.write(INJECTED_RUNTIME + slot, _WORD.pack(INJECTED_RUNTIME + value))
        for slot, name in image.imports().items():
            if name == "_dl_get_tls_static_info":
                continue  # it is weak, and matters only while a program is loading
            assert name == "_r_debug", "the runtime imports nothing else"
            # A static program is given the zeros at the end of the request's reserved area.
            found = self._r_debug or INJECTED_RUNTIME - MIN_PAGE
            self._memory.write(INJECTED_RUNTIME + slot, _WORD.pack(found))
        self._memory.write(INJECT_REQUEST, _WORD.pack(INJECT_MAGIC))

    def hook_loader(self) -> None:
        """Makes the loader's calls of its empty function for debuggers lead to the runtime.

        The first instruction stays, since a debugger may keep a breakpoint there.
        """
        if not self._r_debug:
            return
        hook = _R_DEBUG.unpack(self._memory.read(self._r_debug, _R_DEBUG.size))[2]
        present = self._memory.read(hook, _FUNCTION_ALIGNMENT - hook % _FUNCTION_ALIGNMENT)
        jump = arch.patterns.far_jump(runtime_address("adi_loader_hook"))
        offset = arch.patterns.room_in_empty_function(present, jump)
        if offset is None:
            raise AdidbgError(
                f"the dynamic loader of process {self._pid} has no room for adidbg's hook",
                "restart the program under `adidbg run`",
            )
        if not present.startswith(jump, offset):
            self._memory.write(hook + offset, jump)
        if offset == len(arch.RETURN):  # so callers must go past it
            self._redirect_calls(hook, hook + offset)

    def _redirect_calls(self, old: int, new: int) -> None:
        start, end = next(each[:2] for each in self._maps if each.start <= old < each.end)
        code = self._memory.read(start, end - start)
        for offset, data in arch.patterns.retargeted_branches(code, old - start, new - start):
            self._memory.write(start + offset, data)

    def write_request(
        self, task: Task, threads: Sequence[Mapping[str, int]], start: AttachInfo | None
    ) -> int:
        """`threads` have their registers, and perhaps `resumed_call`. Returns the round."""
        data = bytearray()

        def append(part: bytes) -> int:
            address = INJECT_REQUEST + MIN_PAGE + len(data)
            data.extend(part + bytes(-len(part) % _WORD.size))
            return address

        held = append(b"".join(pack(_held_thread(thread)) for thread in threads))
        slots = self._slots() if task is Task.ATTACH else []
        stack = threads[0][arch.SP]
        if start:
            command = procfs.read_proc(self._pid, "cmdline")[:_COMMAND_LIMIT].rstrip(b"\0")
            variables = f"LD_AUDIT={start.runtime}", f"{SETTINGS_VARIABLE}={start.settings}"
            arguments = [append(each + b"\0") for each in command.split(b"\0")]
            environment = [append(os.fsencode(each) + b"\0") for each in variables]
            words = (len(arguments), *arguments, 0, *environment, 0)
            stack = append(_words(words) + procfs.read_proc(self._pid, "auxv"))
        path, program = next(iter(self._files.items()))
        last = self.request.round if self.request else 0
        request = InjectRequest(
            magic=INJECT_MAGIC,
            round=last,
            task=task,
            outcome=Outcome.PENDING,
            arrived=0,
            thread_count=len(threads),
            threads=held,
            start_stack=stack,
            program_bias=program.start - _linkage(path, program)[0],
            slots=append(_words(slots)),
            slot_count=len(slots),
            monitor=start.monitor if start else self.request.monitor if self.request else 0,
            monitored=self._pid,
        )
        if INJECT_REQUEST + len(data) + 2 * MIN_PAGE > INJECTED_RUNTIME:
            raise AdidbgError(
                f"process {self._pid} has too many threads or libraries",
                "restart the program under `adidbg run`",
            )
        self._memory.write(INJECT_REQUEST, pack(request).ljust(MIN_PAGE, b"\0") + data)
        # Random, so that no thread left over from a round that was never released can match.
        return int.from_bytes(os.urandom(7), "little") + 1

    def release(self, round_: int) -> None:
        self._memory.write(INJECT_REQUEST + offset_of(InjectRequest, "round"), _WORD.pack(round_))

    def resume_address(self, index: int) -> int:
        """The pc at which a thread is to go on, once the request has been executed."""
        threads = read_word(self._memory, INJECT_REQUEST + offset_of(InjectRequest, "threads"))
        held = read_struct(self._memory, HeldThread, threads + index * size_of(HeldThread))
        return int(_CONTEXT.unpack(held.registers)[arch.CONTEXT_REGISTERS.index(arch.PC)])

    def _slots(self) -> list[int]:
        found = []
        for path, first in self._files.items():
            start, slots = _linkage(path, first)
            parts = [each for each in self._maps if each.path == first.path]
            for slot in (first.start - start + slot for slot in slots):
                access = next((each.access for each in parts if each.start <= slot < each.end), "")
                if access in ("rw-p", "r--p") and slot % _WORD.size == 0:
                    found.append(slot | SLOT_IS_READ_ONLY * (access == "r--p"))
        return found

    def _find_r_debug(self) -> int:
        if not self._loader:
            return 0
        for path, first in self._files.items():
            if first.start == self._loader:
                for symbol in ElfFile.load(path).exports:
                    if symbol.name == "_r_debug":
                        return self._loader + symbol.address
        raise AdidbgError(
            f"the dynamic loader of process {self._pid} is not glibc's, or has been replaced",
            "restart the program under `adidbg run`",
        )

    def _require_same_version(self) -> None:
        # Not the code, in which a debugger may have breakpoints; these have the build id.
        headers = _runtime().segments[0]
        if self._memory.read(INJECTED_RUNTIME, headers.end) != _runtime().read(0, headers.end):
            raise AdidbgError(
                f"process {self._pid} holds the runtime of another version of adidbg",
                "use that version, or restart the program",
            )


def _held_thread(registers: Mapping[str, int]) -> HeldThread:
    context = _CONTEXT.pack(*(registers[name] for name in arch.CONTEXT_REGISTERS))
    return HeldThread(context, registers[arch.THREAD_POINTER], registers.get("resumed_call", 0))


def _words(values: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(values)}Q", *values)
