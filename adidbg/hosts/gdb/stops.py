"""Connects the engines to gdb's events, and decides where a stop leaves the user."""

import re
import signal
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol

import gdb

from adidbg import arch
from adidbg.engines.inline import ERROR_HOOK, FORK_HOOK, LOADER_HOOK, MODULE_HOOK
from adidbg.engines.unpatch import StepResume
from adidbg.heap.records import JournalEntry
from adidbg.hosts import messages
from adidbg.hosts.gdb.host import SILENT_STOPS, OwnBreakpoint, user_hits, user_locations
from adidbg.hosts.gdb.output import execute_shown, guarded, show, warn
from adidbg.hosts.gdb.processes import GdbProcess, Inferiors
from adidbg.hosts.gdb.recording import goes_backward, is_recording, is_replaying
from adidbg.hosts.gdb.remote import is_emulated, is_remote
from adidbg.hosts.gdb.step_out import StepOut
from adidbg.model import Frame
from adidbg.process.procfs import resting_pcs

# si_code of a SIGTRAP: TRAP_BRKPT, TRAP_TRACE and SI_KERNEL end steps; TRAP_HWBKPT is a watchpoint.
_STEP_CODES = (1, 2, 0x80)
_WATCHPOINT_CODE = 4
# gdb's Python does not say which command resumes the program. But `next`, `step`, `until`,
# `advance` and `finish` set these momentary breakpoints, and `continue` does not.
_STEPPING = re.compile(r"^0 +(longjmp|exception) +keep", re.MULTILINE)
_RUNNING_TO = re.compile(r"^0 +(until|finish) +keep", re.MULTILINE)
_DESTINATION = re.compile(r"^0 +until +keep +y +(0x[0-9a-f]+)", re.MULTILINE)
_STEP_RESUME = re.compile(
    r"^0 +step resume +keep +y +(0x[0-9a-f]+).*\n(?:(?:\t|0\.).*\n)*?"
    r"\tstop only in stack frame at (0x[0-9a-f]+)",
    re.MULTILINE,
)
_LOADER = re.compile(r"/ld-[^/]*\.so[.\d]*$")
RUNTIME_FILE = re.compile(r"/libadidbg(-aarch64)?\.so$")


@dataclass(frozen=True)
class _UserStep:
    thread: gdb.InferiorThread
    frame: gdb.Frame | None  # the one that the user is stepping in, if it is not the innermost
    finishes: bool  # it is a `finish` out of an inlined call

    def belongs_to(self, thread: gdb.InferiorThread) -> bool:
        """gdb hands a step on to the child of a fork that it follows."""
        if not self.thread.is_valid() or self.thread.inferior != thread.inferior:
            return True
        return self.thread == thread


@dataclass(frozen=True)
class _Replay:
    """A resume that only goes through gdb's recording."""

    backward: bool
    command: str | None  # "step" or "next", if it goes by lines
    hits: int  # of the user's breakpoints, before it


def _is_users(frame: gdb.Frame) -> bool:
    source = frame.find_sal().symtab
    file = source.filename if source else None
    module = gdb.solib_name(frame.pc()) or ""
    root = str(gdb.parameter("sysroot") or "").rstrip("/")
    function = frame.function() if frame.type() == gdb.NORMAL_FRAME else None
    symbol = function.linkage_name if function else None
    place = Frame(None, file, None, module.removeprefix(root), 0, symbol=symbol)
    return not (place.is_library or place.is_deleting_destructor)


def _stop_signal() -> tuple[int, int]:
    try:
        info = gdb.parse_and_eval("$_siginfo")
        return int(info["si_signo"]), int(info["si_code"])
    except gdb.error:  # an older qemu does not give it
        by_signal = "It stopped with signal" in gdb.execute("info program", to_string=True)
        return (signal.SIGINT, 0) if by_signal else (signal.SIGTRAP, _STEP_CODES[0])


def _breakpoint_table() -> str:
    """If a thread has gone in the middle of a step, this crashes gdb until a stop is over."""
    return gdb.execute("maintenance info breakpoints", to_string=True)


@dataclass(frozen=True)
class _RunningStep:
    """Implements `unpatch.RunningStep`."""

    thread: gdb.InferiorThread

    def resumes_at(self) -> StepResume | None:
        found = _STEP_RESUME.search(_breakpoint_table()) if self.thread.is_valid() else None
        return StepResume(int(found[1], 16), int(found[2], 16)) if found else None

    def resting_pcs(self) -> Collection[int]:
        inferior = self.thread.inferior
        if not is_remote(inferior):
            return resting_pcs(inferior.pid)
        # Nothing tells where the others are, so they may be anywhere.
        return [gdb.newest_frame().pc()] if len(inferior.threads()) == 1 else range(arch.WORD_MASK)


class Announcer(Protocol):
    """The part of `DebuggerSession` that stops need."""

    @property
    def on(self) -> bool: ...

    def announce(self, error: JournalEntry) -> list[str]: ...

    def passed(self) -> list[str]: ...


class Stops:
    def __init__(self, session: Announcer, inferiors: Inferiors) -> None:
        self._session = session
        self._inferiors = inferiors
        self._hooks: dict[str, OwnBreakpoint] = {}
        self._at_fault = inferiors.at_fault
        self._chosen: gdb.Frame | None = None  # the frame that the last stop selected for the user
        self._places: dict[int, tuple[GdbProcess, list[int]]] = {}  # by breakpoint number
        self._step: _UserStep | None = None
        self._caught: gdb.InferiorThread | None = None  # that is stopped at a catchpoint
        self._unpatched_at_fork: Collection[int] = ()  # the starts of regions
        self._handled = True
        self._replay: _Replay | None = None  # the last resume, if it was one
        self._unpatched_in_recording: set[int] = set()  # the starts of regions
        self._stepping_out = StepOut()
        self._finishes_inlined = False
        self._steps_in = False
        self._in_step_mode = False
        gdb.events.new_objfile.connect(self._on_new_objfile)
        gdb.events.free_objfile.connect(self._on_free_objfile)
        gdb.events.cont.connect(self._on_resume)
        gdb.events.stop.connect(self._on_stop)
        gdb.events.exited.connect(self._on_exit)
        gdb.events.breakpoint_created.connect(self._on_breakpoint)
        gdb.events.breakpoint_modified.connect(self._on_breakpoint)
        gdb.events.stop.connect(self._after_stop)
        gdb.events.breakpoint_created.connect(self._share_debug_registers)
        gdb.events.gdb_exiting.connect(self.before_detach)

    @guarded
    def before_detach(self, event: object = None) -> None:
        for process in self._inferiors:
            process.manager.before_detach()

    @guarded
    def before_stop_is_shown(self) -> None:
        """For gdb's hook-stop, the only place that comes before gdb prints where it is."""
        if not (self._at_fault and SILENT_STOPS):
            self._handle_stop(shown=False)

    @guarded
    def before_finish(self) -> None:
        """For hook-finish. Out of an inlined call gdb single-steps, with no other sign of it."""
        if self._inferiors.current():
            self._finishes_inlined = gdb.selected_frame().type() == gdb.INLINE_FRAME

    def before_step(self) -> None:
        """For hook-step. Nothing else tells it from `next`."""
        self._steps_in = True

    @guarded
    def _on_new_objfile(self, event: gdb.NewObjFileEvent) -> None:
        name = event.new_objfile.username or ""
        if _LOADER.search(name) and self._session.on:
            self._hook(LOADER_HOOK, self._on_module)
        if RUNTIME_FILE.search(name):
            self._hook(MODULE_HOOK, self._on_module)
            self._hook(ERROR_HOOK, self._on_error)
            self._hook(FORK_HOOK, self._on_fork)

    def _hook(self, function: str, should_stop: Callable[[], bool | None]) -> None:
        """Set by name, so that gdb finds it again after an exec and in each new run."""
        if function not in self._hooks:
            self._hooks[function] = OwnBreakpoint(should_stop, function=function, qualified=True)

    @guarded
    def _on_free_objfile(self, event: gdb.FreeObjFileEvent) -> None:
        if RUNTIME_FILE.search(event.objfile.username or ""):
            for inferior in gdb.inferiors():
                if inferior.progspace == event.objfile.progspace:
                    self._inferiors.end(inferior)

    @guarded
    def _on_exit(self, event: gdb.ExitedEvent) -> None:
        self._inferiors.end(event.inferior)
        self._replay = None
        self._stepping_out.cancel()
        # After a fork, gdb may go on with the child alone.
        if not any(each.pid for each in gdb.inferiors() if each != event.inferior):
            self._handled = True

    @guarded
    def _on_module(self) -> bool:
        if process := self._inferiors.current():
            # Breakpoints on the allocator must follow its edits, so the runtime cannot write those.
            by_breakpoints = self._inferiors.methods().track == "breakpoints"
            if is_emulated(process.host.inferior):
                process.engine.refresh()  # qemu's breakpoints are not in the code
            else:
                process.engine.on_module(
                    always=by_breakpoints or not is_remote(process.host.inferior)
                )
            if process.engine.takes_faults:
                gdb.execute("handle SIGSEGV nostop noprint pass", to_string=True)
            process.manager.on_module()
        return False

    @guarded
    def _on_fork(self) -> bool:
        """A child gets the code as it is, with the regions that were unpatched for a step."""
        if process := self._inferiors.current():
            if gdb.parameter("follow-fork-mode") == "parent":
                process.engine.before_unfollowed_fork()
            self._unpatched_at_fork = process.engine.unpatched()
        return False

    def _on_error(self) -> bool:
        thread, process = gdb.selected_thread(), self._inferiors.current()
        if process is None:
            return False
        try:
            if process.engine.is_dying(thread.num):
                gdb.execute("handle SIGSEGV stop print", to_string=True)
            text = self._session.announce(process.engine.error_of(thread.num))
            show(self._session.passed())
        except Exception as error:
            text = [f"adidbg: a heap error, which cannot be explained: {guarded.fail(error)}"]
        if text:
            self._at_fault[thread] = text
        return bool(text)

    @guarded
    def _on_breakpoint(self, breakpoint: gdb.Breakpoint) -> None:
        """No resume is announced after a library's breakpoints are set, nor for a call by hand."""
        process = self._inferiors.current()
        if process is None or isinstance(breakpoint, OwnBreakpoint) or not breakpoint.location:
            return
        # The event also comes at every hit.
        places = [each.address for each in breakpoint.locations if breakpoint.enabled]
        if self._places.get(breakpoint.number) != (process, places):
            self._places[breakpoint.number] = (process, places)
            self._refuse_breakpoints(process)
            if not is_replaying():
                self._end_replay(process)
                process.engine.on_breakpoints_changed()

    def _begin_replay(self, command: str) -> None:
        by_lines = _STEPPING.search(_breakpoint_table())
        self._replay = _Replay(goes_backward(), command if by_lines else None, user_hits())
        self._step = self._chosen = None
        if self._replay.backward and self._replay.command == "step":
            # Otherwise gdb would go back to a stub's first instruction, which it takes to be at 0.
            self._turn_step_mode_on()

    def _end_replay(self, process: GdbProcess) -> None:
        """The program may be about to run on from any point of its history."""
        if self._replay:
            self._replay = None
            process.engine.after_replay(self._unpatched_in_recording)
        if not is_recording():
            self._unpatched_in_recording.clear()

    def _note_unpatched(self, process: GdbProcess) -> None:
        if is_recording():
            self._unpatched_in_recording.update(process.engine.unpatched())

    @guarded
    def _share_debug_registers(self, breakpoint: gdb.Breakpoint) -> None:
        if not isinstance(breakpoint, OwnBreakpoint):
            for process in self._inferiors:
                process.manager.on_watchpoints_changed()

    def _refuse_breakpoints(self, process: GdbProcess) -> None:
        for breakpoint, location in list(user_locations()):
            meant = (breakpoint.location or "").startswith(("*", "adi_"))
            if process.engine.in_runtime(location.address) and not meant:
                location.enabled = False  # a function of ours happens to have the name
            elif process.engine.refuses_breakpoint(location.address):
                location.enabled = False
                instead = "`break *FUNCTION` to stop at the entry"
                warn(messages.in_jump(breakpoint.number, location.address, instead))

    @guarded
    def _on_resume(self, event: gdb.ThreadEvent) -> None:
        """The threads are still stopped here, but gdb 13 crashes if a register is written."""
        if self._in_step_mode and self._handled:
            self._in_step_mode = False
            gdb.set_parameter("step-mode", False)
        process = self._inferiors.current()
        if process and not is_replaying():
            process.manager.resume_catching()
        if process is None or not self._handled:
            return  # gdb also announces each new thread
        self._handled = False
        self._note_unpatched(process)
        steps_in, self._steps_in = self._steps_in, False
        if is_replaying():
            self._begin_replay("step" if steps_in else "next")
            return
        self._end_replay(process)
        thread = gdb.selected_thread()
        # If gdb has just left a parent for its child, the command cannot be told. It is taken for
        # a step, which matters only if it ends in adidbg's frames.
        left_parent = self._caught is not None and not self._caught.is_valid()
        self._caught = None
        table = "" if self._stepping_out.take_resume() or left_parent else _breakpoint_table()
        stepping = _STEPPING.search(table)
        process.host.set_destinations({int(text, 16) for text in _DESTINATION.findall(table)})
        finishes, self._finishes_inlined = self._finishes_inlined and not stepping, False
        self._step = None
        if stepping or finishes or left_parent:
            kept = self._chosen and self._chosen.is_valid() and self._chosen == gdb.selected_frame()
            self._step = _UserStep(thread, self._chosen if kept else None, finishes)
        self._chosen = None
        self._refuse_breakpoints(process)
        process.engine.inherit(self._unpatched_at_fork)
        if self._step and not (left_parent or _RUNNING_TO.search(table)):
            process.engine.before_step(thread.num, _RunningStep(thread))
        else:
            process.engine.before_resume()
        self._note_unpatched(process)

    @guarded
    def _on_stop(self, event: gdb.StopEvent) -> None:
        self._handle_stop(shown=True)

    @guarded
    def _after_stop(self, event: gdb.StopEvent) -> None:
        for process in self._inferiors:
            process.control.after_stop()

    def _handle_stop(self, *, shown: bool) -> None:
        process = self._inferiors.current()
        # A call made by hand stops without having announced a resume.
        if self._handled and not self._at_fault:
            return
        self._handled = True
        if process is None or gdb.selected_thread() is None:
            return
        process.host.removed.delete()
        thread = gdb.selected_thread()
        if self._replay and thread not in self._at_fault:
            self._stop_in_replay(process, self._replay, shown=shown)
            return
        others = [t.num for t in process.host.inferior.threads() if t != thread and t.is_stopped()]
        if thread in self._at_fault:
            self._stepping_out.cancel()
            if text := self._at_fault.pop(thread):
                show(["", *text, ""])
            process.engine.settle(others)
            # A step back would come upon the registers when only some of them had been written.
            if gdb.newest_frame().name() == ERROR_HOOK and not is_recording():
                process.engine.rewind(thread.num)
            self._choose_frame(_is_users, show_it=shown)
            self._silence_next_step()
            return
        process.engine.refresh()  # the child of a fork has an engine that has yet to look
        pc = gdb.newest_frame().pc()
        number, code = _stop_signal()
        interrupted = number != signal.SIGTRAP or code == _WATCHPOINT_CODE
        caught = not interrupted and code not in _STEP_CODES  # a fork, an exec or a system call
        self._caught = thread if caught else None
        if interrupted or caught:
            self._stepping_out.cancel()
        elif self._stepping_out.go_on() or (
            self._step
            and self._step.belongs_to(thread)
            and not self._stepping_out.waiting
            and pc not in process.host.user_breakpoints()
            and self._step_out(self._step)
        ):
            return
        # `stepi` is left where it got to, or it would never get further.
        process.engine.settle([*others, thread.num] if interrupted else others)
        if (interrupted or caught) and self._inferiors.is_ours(gdb.newest_frame()):
            self._choose_frame(lambda frame: True, show_it=shown)
            self._silence_next_step()
        elif shown and gdb.newest_frame().pc() != pc:
            execute_shown("frame")

    def _stop_in_replay(self, process: GdbProcess, replay: _Replay, *, shown: bool) -> None:
        if self._stepping_out.go_on() or self._stepping_out.waiting:
            return
        frame = gdb.newest_frame()
        was_hit, forced = user_hits() != replay.hits, self._in_step_mode

        def is_passed(frame: gdb.Frame) -> bool:
            return process.engine.replaces(frame.pc()) or (forced and not frame.find_sal().line)

        if replay.command and not was_hit and is_passed(frame) and is_replaying():
            self._stepping_out.start_in_replay(is_passed, replay.command, backward=replay.backward)
        elif self._inferiors.is_ours(frame):
            self._choose_frame(lambda frame: True, show_it=shown)
            self._silence_next_step()

    def _silence_next_step(self) -> None:
        """Without step-mode, a step from code that has no lines begins by naming that function."""
        if self._chosen and self._inferiors.is_ours(gdb.newest_frame()):
            self._turn_step_mode_on()

    def _turn_step_mode_on(self) -> None:
        """Until the next resume."""
        if not gdb.parameter("step-mode"):
            gdb.set_parameter("step-mode", True)
            self._in_step_mode = True

    def _choose_frame(self, suits: Callable[[gdb.Frame], bool], *, show_it: bool = True) -> None:
        frames = self._inferiors.program_frames
        frame = next(filter(suits, frames()), None) or next(frames(), None)
        if frame:
            frame.select()
            self._chosen = frame if frame.level() else None
        if show_it:
            execute_shown("frame")

    def _skipped(self, target: gdb.Frame) -> int:
        """After a tag fault, the runtime executes the instruction elsewhere."""
        process, inner = self._inferiors.current(), target.newer()
        while inner and inner.type() == gdb.INLINE_FRAME:
            inner = inner.newer()
        is_interrupted = inner and inner.type() == gdb.SIGTRAMP_FRAME
        is_tag_fault = process and process.engine.takes_faults and arch.MACHINE == arch.AARCH64
        return arch.LONGEST_INSTRUCTION if is_interrupted and is_tag_fault else 0

    def _step_out(self, step: _UserStep) -> bool:
        """Carries on a step that has ended short of the user's frame. Says whether it had."""
        target = step.frame
        if not (target and target.is_valid() and target.level()):
            if not self._inferiors.is_ours(gdb.newest_frame()):
                return False
            target = next(self._inferiors.program_frames(), None)
        if target:
            self._stepping_out.start(target, finishes=step.finishes, skipped=self._skipped(target))
        return target is not None
