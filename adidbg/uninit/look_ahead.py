"""Emulates a thread from a load on, until the loaded bytes are used or seem to be forgotten."""

from typing import NamedTuple

from adidbg import arch
from adidbg.abi.journal import Via
from adidbg.abi.patch import RED_ZONE
from adidbg.abi.state import FRAME_EXACT
from adidbg.abi.uninit import MOST_ENTERED, Use
from adidbg.arch.x86_64.emulator import execution
from adidbg.arch.x86_64.emulator.lanes import Stop, Used, known, low
from adidbg.arch.x86_64.emulator.machine import Machine
from adidbg.errors import MissingMemory
from adidbg.uninit import functions, system_calls
from adidbg.uninit.code import ProcessCode

_REVIEW_EVERY = 8  # steps
_STACK_REACH = 1 << 20


class Limits(NamedTuple):
    """In instructions."""

    idle: int  # since a value that varies was last read
    total: int


class Cursor(NamedTuple):
    """Where the runtime can start to walk the stack, as it is now."""

    pc: int
    sp: int
    fp: int
    is_exact: bool


class Finding(Used):
    """A use, with the stack that the thread will have there."""

    def __init__(self, used: Used, step: int, entered: list[int], cursor: Cursor) -> None:
        super().__init__(used.use, used.size)
        self.step = step
        self.entered = entered
        self.cursor = cursor
        self.via = Via.INSTRUCTION
        self.detail = 0
        self.has_picked_bits = False


class LookAhead:
    """`marked` are the addresses whose unwritten bytes the runtime knows of by itself."""

    def __init__(self, machine: Machine, code: ProcessCode, marked: range) -> None:
        self.machine = machine
        self.system_call = ""  # at which it ended
        self.ending = ""
        self._code = code
        self._marked = marked
        self._calls: list[Cursor] = []  # each as it will be after its return
        self._in_loader = False

    def run(self, limits: Limits, only_once: range = range(0)) -> Finding | None:
        """The bytes at `only_once` vary for the first instruction alone, unless it stores there."""
        machine = self.machine
        try:
            self._step()
            for address in () if machine.stores else only_once:
                machine.memory.varying.pop(address, None)
            while machine.steps < limits.total:
                for _ in range(_REVIEW_EVERY):
                    self._step()
                if self._in_loader:  # which is binding a function, and keeps all registers
                    machine.touched += _REVIEW_EVERY
                if machine.steps - machine.touched > limits.idle or not self.has_values():
                    raise Stop("forgotten")
        except Finding as finding:
            return finding
        except Used as used:
            return self._finding(used)
        except (Stop, MissingMemory) as stop:
            self.ending = str(stop)
        return None

    def has_values(self) -> bool:
        """Whether any that vary are where no mark can be."""
        machine = self.machine
        if machine.traps or tuple in map(type, (machine.flags, *machine.registers)):
            return True
        dead = range(machine.sp - _STACK_REACH, machine.sp - RED_ZONE)
        kept = (at not in self._marked and at not in dead for at in machine.memory.varying)
        return bool(machine.saved_vectors) or any(kept)

    def _step(self) -> None:
        machine = self.machine
        machine.steps += 1
        instruction = self._code.instruction(machine.pc)
        following = machine.pc + instruction.length
        outcome = execution.step(machine, instruction)
        if outcome == execution.WENT_ON:
            return
        if outcome == execution.AT_VARYING_BRANCH:
            finding = self._finding(Used(Use.BRANCH, machine.compared))
            if not execution.rejoin(machine, self._code.instruction, finding):
                raise finding
        elif outcome == execution.AT_SYSTEM_CALL:
            self._meet_system_call()
        elif outcome == execution.RETURNED:
            self._returned()
        elif instruction.condition < 0:
            if outcome == execution.CALLED:
                self._called(following)
            self._arrive()

    def _called(self, following: int) -> None:
        machine = self.machine
        if len(self._calls) >= MOST_ENTERED - 1:
            raise Stop("depth")
        sp, fp = machine.sp + arch.WORD_SIZE, execution.frame_pointer(machine)
        self._calls.append(Cursor(following, sp, fp, False))

    def _returned(self) -> None:
        if self._calls and self._calls.pop().pc != self.machine.pc:
            raise Stop("return elsewhere")

    def _arrive(self) -> None:
        machine = self.machine
        self._in_loader = self._code.is_loader(machine.pc)
        function = self._code.intercepted(machine.pc)
        if function is None:
            return
        execution.leave_function(machine)
        self._returned()
        try:
            machine.set_register(execution.RESULT, functions.call(machine, function))
        except Finding:
            raise
        except Used as used:
            finding = self._finding(used, is_exact=False)
            finding.via, finding.detail = Via.INTERCEPTOR, function.interceptor or 0
            raise finding from None

    def _meet_system_call(self) -> None:
        number = known(low(self.machine.register(execution.SYSTEM_CALL_NUMBER), 4), Use.BRANCH, 4)
        name = arch.syscall_name(arch.X86_64, number)
        try:
            system_calls.check_arguments(self.machine, name)
        except Finding:
            raise
        except Used as used:
            finding = self._finding(used)
            finding.via, finding.detail = Via.SYSCALL, number
            raise finding from None
        self.system_call = name
        raise Stop(name)

    def _finding(self, used: Used, *, is_exact: bool = True) -> Finding:
        machine = self.machine
        sp = machine.registers[arch.REGISTERS.index(arch.SP)]
        here = Cursor(machine.pc, sp if isinstance(sp, int) else sp[0], 0, is_exact)
        # longjmp and exceptions leave calls without returning.
        calls = [call for call in self._calls if call.sp > here.sp]
        outermost, *inner = [*calls, here._replace(fp=execution.frame_pointer(machine))]
        entered = [each.pc | FRAME_EXACT * each.is_exact for each in reversed(inner)]
        finding = Finding(used, machine.steps, entered, outermost)
        finding.has_picked_bits = machine.has_picked_bits
        return finding
