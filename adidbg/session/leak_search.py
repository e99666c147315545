"""`--leaks`: searches a process that waits at its exit, and writes the outcome as records."""

import json
import os
import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise

from adidbg import arch
from adidbg.abi import journal
from adidbg.abi.journal import RecordType
from adidbg.abi.launch import ExitState, StoppedThread
from adidbg.config import Config
from adidbg.cores.unwinder import Unwinder
from adidbg.elf.headers import PF_W, PF_X
from adidbg.errors import AdidbgError, damaged
from adidbg.heap.address import HeapLayout
from adidbg.heap.leaks import TYPING_STEPS, find_leaks
from adidbg.heap.objects.heap_objects import HeapObjects
from adidbg.heap.records import decode_strings, encode_record
from adidbg.heap.roots import MachineFrame, Snapshot, ThreadStack
from adidbg.heap.stacks import StackResolver, by_address
from adidbg.heap.state import HeapState
from adidbg.model import Leak
from adidbg.outcome import is_own
from adidbg.process.memory import LiveProcess
from adidbg.process.procfs import MapsEntry, mappings
from adidbg.render.json import leak_json
from adidbg.session.leak_totals import write_totals
from adidbg.target import FIRST_STACK, MemoryRegion, read_struct

_EXITS = ("exit", "_exit", "_Exit", "quick_exit")
_EXIT_DEPTH = 5
_MOST_ROOTS = 2000  # that a record has room for
_MOST_THREADS = 1 << 16
# A mapping of this size is read only where it has pages.
_SPARSE = 1 << 25


def _regions(process: LiveProcess, layout: HeapLayout) -> Iterator[MemoryRegion]:
    """Whatever the program has written to counts as writable, however it is protected now."""
    for load, file, _, _, changed, device in process.mappings:
        writable = bool(load.flags & PF_W)
        own = load.start in layout.state or (file and load.start in layout.mapped)
        patched = file and load.flags & PF_X
        if own or device or not (writable or (changed and not patched)):
            continue
        if load.end - load.start < _SPARSE:
            yield MemoryRegion(load.start, load.end, True)
        elif changed or file:
            yield from (MemoryRegion(each.start, each.stop, True) for each in process.present(load))


def _guest_regions(
    regions: Sequence[MemoryRegion], maps: Sequence[MapsEntry]
) -> Iterator[MemoryRegion]:
    """The parts that are the emulated program's. The emulator's own memory has old pointers."""
    ends = [region.end for region in regions]
    for each in maps:
        if each.path.startswith("/") and "x" in each.access and "w" not in each.access:
            continue  # patched code, which the host does not map as such
        for region in islice(regions, bisect_right(ends, each.start), None):
            if region.start >= each.end:
                break
            start, end = max(region.start, each.start), min(region.end, each.end)
            yield MemoryRegion(start, end, True, FIRST_STACK * (each.path == FIRST_STACK))


def _stopped_threads(process: LiveProcess, address: int) -> Iterator[tuple[int, StoppedThread]]:
    for _ in range(_MOST_THREADS):
        if not address:
            return
        thread = read_struct(process, StoppedThread, address)
        yield address, thread
        address = thread.next
    raise damaged("the threads")


def _frame(thread: StoppedThread) -> MachineFrame:
    values = struct.unpack_from(f"<{len(arch.REGISTERS)}Q", thread.registers)
    return MachineFrame(thread.pc, dict(zip(arch.REGISTERS, values, strict=True)))


class LeakSearch:
    """Serves all the processes of a run, so that each file's symbols are read once."""

    def __init__(self, config: Config) -> None:
        arch.select(arch.AARCH64 if config.is_arm else arch.X86_64)
        self._resolver = StackResolver(config.debug_dirs, alloc_fns=config.alloc_fns)
        self._is_emulated = bool(config.emulator)
        self._suppressions = config.suppressions
        self._rules = rules = config.leak_rules
        self._described = {*rules.shown, *rules.errors} if rules else set()
        if config.suppressions or "definite" in self._described or not rules:
            self._described |= {"definite", "indirect"}
        if config.suppressions:
            self._described |= {"possible", "reachable"}

    def records(self, pid: int, exiting: ExitState, memory: int | None) -> bytes:
        """`memory` is a descriptor of the process's."""
        leaks: Sequence[Leak] = ()
        problem = ""
        if not (exiting.totals or self._counts(pid)):
            problem = journal.SYSTEM_PROGRAM
        elif not exiting.all_stopped:
            problem = "one of its threads did not stop"
        elif memory is None:
            problem = "it cannot open its own memory in /proc"
        else:
            try:
                leaks = self._search(pid, exiting, memory)
            except OSError as error:
                problem = f"its mappings cannot be read ({error.strerror})"
            except AdidbgError as error:
                problem = error.cause
        found = (encode_record(RecordType.LEAK, exiting.pid, _payload(leak)) for leak in leaks)
        if exiting.only_counts and not problem:
            return b""
        return b"".join(found) + encode_record(
            RecordType.SEARCHED, exiting.pid, os.fsencode(problem)
        )

    def _counts(self, pid: int) -> bool:
        if self._is_emulated or not (self._rules and self._rules.system_program):
            return True
        with suppress(OSError):
            program = os.readlink(f"/proc/{pid}/exe")
            return is_own(program) or program == self._rules.system_program
        return True

    def _search(self, pid: int, exiting: ExitState, memory: int) -> Sequence[Leak]:
        # The first thread may have ended, and then only the others show the mappings.
        for tid in os.listdir(f"/proc/{pid}/task"):
            directory = f"/proc/{pid}/task/{tid}"
            with suppress(ProcessLookupError), open(f"{directory}/pagemap", "rb") as pages:
                process = LiveProcess(directory, memory, pages.fileno())
                if process.mappings:
                    return self._leaks(
                        process, exiting, memory, self._guest_maps(pid, tid, exiting)
                    )
        raise AdidbgError("it was killed", "run it again")

    def _guest_maps(self, pid: int, tid: str, exiting: ExitState) -> list[MapsEntry] | None:
        if not self._is_emulated:
            return None
        if not exiting.maps:
            raise AdidbgError("it cannot open its own maps in /proc", "leave it two descriptors")
        return mappings(pid, f"task/{tid}/fd/{exiting.maps - 1}")

    def _leaks(
        self, process: LiveProcess, exiting: ExitState, memory: int, guest: list[MapsEntry] | None
    ) -> Sequence[Leak]:
        heap = HeapState.open(process)
        if heap is None and guest is not None:
            raise AdidbgError(
                "the emulator has moved its addresses, as qemu's -B does", "leave that out"
            )
        if heap is None:
            raise damaged("the heap")
        regions = list(_regions(process, heap.layout))
        if guest is not None:
            regions = list(_guest_regions(regions, guest))
        stopped = dict(_stopped_threads(process, exiting.threads))
        threads = []
        for number, (address, thread) in enumerate(stopped.items(), 1):
            frame = _frame(thread)
            floor = frame.registers[arch.SP] - arch.RED_ZONE
            if address == exiting.own:
                frame = self._caller_of_exit(process, heap, frame)
                floor = frame.registers[arch.SP]
            threads.append(ThreadStack(number, [frame], floor))
        starts = (entry for entry in heap.journal() if entry.type == RecordType.START)
        objects = HeapObjects(
            Snapshot(heap, process, regions, threads),
            self._resolver,
            lambda stack_id: self._resolver.resolve_allocation(heap.stack(stack_id), heap.modules),
            TYPING_STEPS,
        )
        leakage = find_leaks(
            objects,
            next((decode_strings(entry.payload) for entry in starts), ()),
            inherited=exiting.inherited,
            in_flight={thread.serial for thread in stopped.values()},
            rules=self._rules,
            described=self._described,
        )
        # A process that was killed meanwhile reads as one with no pointers at all.
        process.read(heap.layout.state.start, 1)
        if exiting.totals:
            write_totals(memory, exiting.totals, leakage, self._suppressions)
            return [leak for leak in leakage.leaks if not leak.held]  # it may yet free the others
        return leakage.leaks

    def _caller_of_exit(
        self, process: LiveProcess, heap: HeapState, frame: MachineFrame
    ) -> MachineFrame:
        """The frames of `exit` lie over dead ones, whose pointers show through their gaps."""
        files = [each.file for each in process.mappings if each.file]
        unwinder = Unwinder(process, files, lambda path: path)
        states = list(islice(unwinder.states({**frame.registers, arch.PC: frame.pc}), _EXIT_DEPTH))
        modules = by_address(heap.modules)
        for state, caller in pairwise(states):
            module = next(modules.covering(state.pc), None)
            variables = module and self._resolver.variables(module)
            if (
                module
                and variables
                and variables.function(state.pc - 1 - module.info.bias) in _EXITS
            ):
                kept = {n: v for n, v in caller.registers.items() if n in arch.CALLEE_SAVED}
                frame = MachineFrame(caller.pc, kept)
        return frame


def _payload(leak: Leak) -> bytes:
    """C++ names can outgrow a record, and then the outermost frames go."""
    roots = leak.roots if len(leak.roots) <= _MOST_ROOTS else ()
    more = {"indirect_bytes": leak.indirect_size, "roots": roots}
    while len(text := json.dumps(leak_json(leak) | more)) > journal.RECORD_LIMIT:
        if leak.allocated and leak.allocated.frames:
            leak = leak._replace(
                allocated=leak.allocated._replace(frames=leak.allocated.frames[:-1])
            )
        else:
            leak = leak._replace(command=())
    return text.encode()
