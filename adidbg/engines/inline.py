"""The debugger's part in inline checks: writes patches, and maps threads back out of stubs.

A host calls `on_module` at LOADER_HOOK and MODULE_HOOK; at each stop `settle`, then `rewind` for a
thread at ERROR_HOOK; and `before_resume` or `before_step` each time the user lets the program go.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

from adidbg import arch
from adidbg.abi import journal, state
from adidbg.abi.journal import Via
from adidbg.abi.layout import unpack
from adidbg.abi.operations import Operation
from adidbg.abi.patch import Site, SiteKind
from adidbg.arch.aarch64.stubs import CONDITION_FLAGS, has_scalable_vectors, saved_by_slow_path
from adidbg.arch.x86_64.registers import SINGLE_STEP_FLAG
from adidbg.engines.debuggee import heap_of, pc_of, set_pc, write_word
from adidbg.engines.pool_hooks import PoolHooks
from adidbg.engines.unpatch import RunningStep, Step, Unpatcher
from adidbg.heap.records import JournalEntry
from adidbg.heap.state import HeapState
from adidbg.heap.unwritten import Marks
from adidbg.host import Host, Remover
from adidbg.patch.loaded import PatchedModule, PatchedRegion, Position, patched_module
from adidbg.target import read_struct, read_word

LOADER_HOOK = "_dl_debug_state"
MODULE_HOOK = "adi_module_hook"
ERROR_HOOK = "adi_error_hook"
FORK_HOOK = "adi_fork_hook"
EXIT_HOOK = "adi_exit_hook"

# How far from the pc one step is taken to reach: in its own function, and after each return.
_STEP_REACH = (4096, 512, 512)
_RUNTIME_DEPTH = 32


@dataclass(frozen=True)
class _Retry:
    """A thread will run a check again, which the runtime will count as a repeat."""

    pc: int
    error: int


class InlineEngine:
    """Serves one program image; an exec or a new run needs a new engine."""

    def __init__(self, host: Host, unpatcher: type[Unpatcher] = Unpatcher) -> None:
        self._host = host
        self._modules: dict[int, PatchedModule] = {}
        self._runtime = range(0)
        self._unpatcher = unpatcher(host, self._may_be_bad, self._cfa)
        self._retries: dict[int, _Retry] = {}
        self._reported: dict[int, int] = {}  # by thread, the access that it was taken back to
        self.pools = PoolHooks(host)
        # With guard pages or MTE, SIGSEGV must reach the runtime, which tells real crashes apart.
        self.takes_faults = False

    def close(self) -> None:
        self.pools.close()
        self._unpatcher.forget(lambda region: True)

    def is_active(self) -> bool:
        """Whether the runtime was there at the last stop."""
        return bool(self._runtime)

    def region_at(self, pc: int) -> PatchedRegion | None:
        module = self._module_at(pc)
        return module.region_at(pc) if module else None

    def replaces(self, pc: int) -> bool:
        """Whether this is code of adidbg's, or a function entry that leads straight there."""
        region = self.region_at(pc)
        return self.owns(pc) or bool(region and region.is_intercepted and region.start == pc)

    def modules(self) -> list[PatchedModule]:
        return list(self._modules.values())

    def in_runtime(self, pc: int) -> bool:
        return pc in self._runtime

    def owns(self, pc: int) -> bool:
        """Whether this is code of adidbg's: the runtime, or a stub."""
        return pc in self._runtime or self.module_of_stub(pc) is not None

    def position(self, pc: int) -> Position | None:
        """None outside the stubs."""
        module = self.module_of_stub(pc)
        return module.position(pc) if module else None

    def module_of_stub(self, pc: int) -> PatchedModule | None:
        return next((each for each in self._modules.values() if each.has_stub(pc)), None)

    def position_at_island(self, pc: int) -> Position | None:
        """For a pc in padding, at the island between a short jump and its stub."""
        module = self._module_at(pc)
        for region in module.islands_in(range(pc, pc + 1)) if module else ():
            if region.island == pc and not (region.island_owner() or region.misleads_stepping):
                return Position(region, region.start, 0, {})
        return None

    def unchecked(self) -> list[PatchedRegion]:
        """The regions that are unpatched to hold the user's breakpoints."""
        return self._unpatcher.pinned()

    def on_module(self, *, always: bool = True) -> None:
        """Writes a new module's edits. Were the process to, breakpoints there would undo them.

        Unless `always`, a module without breakpoints is left to the process, which is faster.
        """
        heap = self.refresh()
        if heap is None or not heap.header.pending_module:
            return
        info = read_struct(heap, state.Module, heap.header.pending_module)
        self._unpatcher.forget(lambda region: region.module.info.index == info.index)
        module = self._modules[info.index] = patched_module(self._host, info)
        places = (*self._host.user_breakpoints(), *self.pools.addresses())
        if not (always or any(address in module.code for address in places)):
            return
        # On a mismatch the runtime finds the same, and records why the module is unchecked.
        if self._write_edits(module):
            write_word(self._host, heap.field_address("pending_module"), 0)
            self.on_breakpoints_changed()

    def on_breakpoints_changed(self) -> None:
        self._unpatcher.pin(self._under_breakpoints())

    def refuses_breakpoint(self, address: int) -> bool:
        """Whether a breakpoint here would break a jump that cannot be taken out."""
        return any(not region.can_unpatch for region in self._covering(address))

    def before_resume(self) -> None:
        """For any resume but a step by lines. Sets no register."""
        if heap := self.refresh():
            self._arrange(heap, None, None)

    def before_step(self, thread: int, running: RunningStep) -> None:
        """For a step by lines that the debugger plans. Sets no register."""
        if heap := self.refresh():
            step = Step(thread, set(self._path(thread)), self.call_detector(thread), running)
            self._arrange(heap, step, None)

    def before_unfollowed_fork(self) -> None:
        """No breakpoint will check the child's accesses, so it needs its jumps."""
        self._unpatcher.repatch_until_step_resumes()

    def unpatched(self) -> list[int]:
        """Where the unpatched regions start."""
        return [region.start for region in self._unpatcher.regions()]

    def inherit(self, starts: Collection[int]) -> None:
        """Takes charge of those regions, if a fork has copied them into this process unpatched."""
        if starts and self.refresh():
            self._unpatcher.inherit(filter(None, map(self.region_at, starts)))

    def after_replay(self, starts: Collection[int]) -> None:
        """A recording has put back the code of an earlier time, when any of these was unpatched."""
        self._unpatcher.forget(lambda region: True)
        self._retries.clear()
        self.inherit(starts)

    def before_guided_step(self, step: Step) -> None:
        """For a host that plans steps itself. A short jump at the pc is unpatched for one pass."""
        if heap := self.refresh():
            self._arrange(heap, step, self._short_jump_to_skip(step.thread))

    def check_in_place(self, threads: Iterable[int]) -> None:
        """Sends to its stub a thread that is stopped at a bad access in an unpatched region."""
        for thread in threads if self._unpatcher else ():
            pc = pc_of(self._host, thread)
            region = self.region_at(pc)
            if not region or region.start == pc or self._reported.get(thread) == pc:
                continue
            bad = any(self._may_be_bad(thread, site) for site in region.sites().get(pc, ()))
            if bad and region not in self._unpatcher.pinned():
                set_pc(self._host, thread, region.stub_for(pc))

    def check_until(self, destinations: Collection[int]) -> list[Remover]:
        """Checks, by breakpoints, the regions that were unpatched to hold these destinations."""

        def check(region: PatchedRegion, pc: int, thread: int) -> None:
            if any(self._may_be_bad(thread, site) for site in region.sites()[pc]):
                set_pc(self._host, thread, region.stub_for(pc))

        regions = {region for each in destinations for region in self._covering(each)}
        return [
            self._host.add_breakpoint(pc, partial(check, region, pc))
            for region in {each for region in regions for each in (region, *region.islands())}
            for pc in region.sites()
            if pc not in destinations and self._unpatcher.is_unpatched(region)
        ]

    def _arrange(
        self, heap: HeapState, step: Step | None, short_jump: PatchedRegion | None
    ) -> None:
        pinned = list(self._under_breakpoints())
        self._reported.clear()
        if not (pinned or short_jump or (step and step.path) or self._unpatcher or self._retries):
            return
        pcs = {thread: pc_of(self._host, thread) for thread in self._host.threads()}
        self._unpatcher.arrange(pinned, step, pcs)
        if short_jump and step:
            self._unpatcher.admit(step.thread, short_jump, short_jump.start)
        while self._retries:
            thread, retry = self._retries.popitem()
            if pcs.get(thread) == retry.pc and self._still_bad(thread, retry.pc):
                count = heap.header.error_counts + 8 * retry.error
                write_word(self._host, count, read_word(heap, count) - 1)

    def error_of(self, thread: int) -> JournalEntry:
        """The record of a thread that is at the error hook."""
        with closing(self._host.frames(thread)) as frames:
            return heap_of(self._host).error_at(next(frames).register(arch.ARGUMENTS[0]))

    def is_dying(self, thread: int) -> bool:
        """Whether a thread at the error hook has had a fatal signal, which will now come again."""
        return unpack(journal.Error, self.error_of(thread).payload).operation == Operation.CRASH

    def rewind(self, thread: int) -> None:
        """Takes a thread that is stopped at the error hook back to its access, where it can."""
        error = unpack(journal.Error, self.error_of(thread).payload)
        is_access = error.operation in (Operation.READ, Operation.WRITE)
        # The stop for a use is at its load.
        if (is_access and error.via == Via.INSTRUCTION) or error.operation == Operation.USE:
            is_arm = arch.MACHINE == arch.AARCH64
            position = (
                self._leave_slow_path(thread)
                if is_arm
                else self._map_back(thread, from_runtime=True)
            )
            if position:
                self._reported[thread] = position.original
            if position and position.region and position.original == position.region.start:
                self._retries[thread] = _Retry(position.original, error.index)
            elif position and position.region:
                self._unpatcher.skip_check(position.region, position.original)

    def settle(self, threads: Iterable[int]) -> None:
        """Moves threads stopped in a stub, or on a jump island, to their original address."""
        self.refresh()
        pcs = {thread: pc_of(self._host, thread) for thread in threads}
        # Islands come first, because mapping a thread back can unpatch the region that holds one.
        for thread, pc in pcs.items():
            module = self._module_at(pc)
            for region in module.islands_in(range(pc, pc + 1)) if module else ():
                if region.island == pc and not self._unpatcher.is_unpatched(region):
                    set_pc(self._host, thread, region.start)
        for thread, pc in pcs.items():
            if self.position(pc):
                self._map_back(thread, from_runtime=False)

    def _map_back(self, thread: int, *, from_runtime: bool) -> Position | None:
        with closing(self._host.frames(thread)) as frames:
            outside = (f for f in islice(frames, _RUNTIME_DEPTH) if f.pc not in self._runtime)
            frame = next(outside, None)
            position = self.position(frame.pc) if frame else None
            if not (frame and position and position.region and position.region.can_unpatch):
                return None
            if not position.is_movable or (from_runtime and not self._can_retry(position)):
                return None
            names = (*arch.REGISTERS, arch.FLAGS_REGISTER) if from_runtime else (arch.SP,)
            values = {name: frame.register(name) for name in names}
        for number, place in position.saved.items():
            values[arch.REGISTERS[number]] = read_word(self._host, values[arch.SP] + place)
        values |= {arch.SP: values[arch.SP] + position.sp_offset, arch.PC: position.original}
        if from_runtime:
            values[arch.FLAGS_REGISTER] &= ~SINGLE_STEP_FLAG  # saved too, if it was stepped
        if position.region.start < position.original < position.region.end:
            self._unpatcher.admit(thread, position.region, position.original)
        self._host.set_registers(thread, values)
        return position

    def _leave_slow_path(self, thread: int) -> Position | None:
        """On AArch64, where the slow path keeps all the program's registers in one place."""
        with closing(self._host.frames(thread)) as frames:
            outside = [f for f in islice(frames, _RUNTIME_DEPTH) if f.pc not in self._runtime]
            sp = outside[0].register(arch.SP) if outside else 0
        saved = saved_by_slow_path(self._host.read, outside[0].pc, sp) if outside else None
        region = self.region_at(saved[arch.PC]) if saved else None
        if not (saved and region and self._can_retry(Position(region, region.start, 0, {}))):
            return None
        # The runtime's system calls have cleared SVE's registers, which only it can put back.
        for code in (frame.function for frame in outside if frame.pc in region.module.code):
            if code and has_scalable_vectors(self._host.read(code.start, len(code))):
                return None
        if not outside[0].function:
            return None
        with closing(self._host.frames(thread)) as frames:
            saved[arch.FLAGS_REGISTER] |= (
                next(frames).register(arch.FLAGS_REGISTER) & ~CONDITION_FLAGS
            )
        self._host.set_registers(thread, saved)
        return Position(region, region.start, 0, {})

    def _can_retry(self, position: Position) -> bool:
        # A debugger would report its breakpoint at the place again, having stopped elsewhere since.
        sites = position.region.sites().get(position.original, ()) if position.region else ()
        plain = all(site.kind in (SiteKind.READ, SiteKind.WRITE) for site in sites)
        return plain and position.original not in self._host.user_breakpoints()

    def _short_jump_to_skip(self, thread: int) -> PatchedRegion | None:
        pc = pc_of(self._host, thread)
        region = self.region_at(pc)
        if not (region and region.start == pc and region.island and region.can_unpatch):
            return None
        reported = thread in self._retries and self._retries[thread].pc == pc
        bad = any(self._may_be_bad(thread, site) for site in region.sites().get(pc, ()))
        return region if reported or not bad else None

    def _still_bad(self, thread: int, pc: int) -> bool:
        """Whether the check will fail again: the pointer may be fixed, or the region unpatched."""
        region = self.region_at(pc)
        if region is None or self._unpatcher.is_unpatched(region):
            return False
        return any(self._may_be_bad(thread, site) for site in region.sites().get(pc, ()))

    def refresh(self) -> HeapState | None:
        """Reads again which modules are patched."""
        heap = HeapState.open(self._host)
        if heap is None:
            return None
        self._runtime = range(heap.header.runtime_base, heap.header.runtime_end)
        modules = {}
        for info in heap.module_infos():
            if info.loaded and info.stubs and info.status == state.ModuleStatus.PATCHED:
                known = self._modules.get(info.index)
                same = known and (known.info.bias, known.info.stubs) == (info.bias, info.stubs)
                modules[info.index] = known if known and same else patched_module(self._host, info)
        self._modules = modules
        self.pools.arm(heap)
        self.takes_faults = bool(heap.header.flags & (state.StateFlag.GUARD | state.StateFlag.MTE))
        self._unpatcher.forget(lambda region: region.module not in modules.values())
        return heap

    def _write_edits(self, module: PatchedModule) -> bool:
        """All of them or none. Pages without an edit stay shared with the file."""
        stretches = module.edited_code()
        for address, code in stretches or ():
            self._host.write(address, code)
        return stretches is not None

    def _module_at(self, address: int) -> PatchedModule | None:
        return next((each for each in self._modules.values() if address in each.code), None)

    def _covering(self, address: int) -> list[PatchedRegion]:
        """The regions that a breakpoint here would break, or that would keep it from being hit."""
        module = self._module_at(address)
        if module is None:
            return []
        region = module.region_at(address)
        inside = [region] if region and region.start < address else []
        return inside + module.islands_in(range(address, address + 1))

    def _under_breakpoints(self) -> Iterator[PatchedRegion]:
        for address in self._host.user_breakpoints():
            yield from (region for region in self._covering(address) if region.can_unpatch)

    def call_detector(self, thread: int) -> Callable[[], bool]:
        """Returns what says whether the thread is by then in a deeper call than it is now."""
        cfa = self._cfa(thread)
        return lambda: self._cfa(thread) < cfa

    def _cfa(self, thread: int) -> int:
        """The canonical frame address: lower in deeper calls, and constant within one."""
        with closing(self._host.frames(thread)) as frames:
            caller = next(islice((f for f in frames if not self.owns(f.pc)), 1, None), None)
            return caller.register(arch.SP) if caller else arch.WORD_MASK

    def _path(self, thread: int) -> Iterator[PatchedRegion]:
        """The regions that would mislead the next step."""
        can_mislead = any(module.can_mislead for module in self._modules.values())
        near = self.regions_near(thread) if can_mislead else ()
        return (r for r in near if r.misleads_stepping and r.can_unpatch)

    def regions_near(self, thread: int, depth: int | None = None) -> Iterator[PatchedRegion]:
        """The regions that one step might go through, in at most `depth` frames."""
        with closing(self._host.frames(thread)) as frames:
            patched = (frame for frame in frames if not self.owns(frame.pc))
            places = list(zip(_STEP_REACH[:depth], patched, strict=False))
        for reach, frame in places:
            module = self._module_at(frame.pc)
            if module is None:
                continue
            near = range(frame.pc - reach, frame.pc + reach)
            if code := frame.function:
                near = range(max(near.start, code.start), min(near.stop, code.stop))
            yield from module.regions_in(near)

    def _may_be_bad(self, thread: int, site: Site) -> bool:
        """The stub's check, for a thread at the site's instruction. In doubt it says yes."""
        if site.kind not in (SiteKind.READ, SiteKind.WRITE):
            return True
        with closing(self._host.frames(thread)) as frames:
            frame = next(frames)
            module = self._module_at(frame.pc)
            address = module.operand_address(site, frame.register) if module else None
        if address is None:
            return True
        heap = HeapState.open(self._host)
        marks = heap and Marks.of(heap)
        if marks and marks.any_at(address, site.size):
            return True
        return heap is not None and heap.may_be_bad(address, site.size)
