"""Answers the runtime's questions about loads of unwritten bytes."""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.layout import pack, size_of, unpack, unpack_all
from adidbg.abi.patch import Trait
from adidbg.abi.state import Module
from adidbg.abi.uninit import MOST_STORES, Again, Answer, ExpectedStore, Question, QuestionFlag
from adidbg.arch.x86_64.emulator import execution
from adidbg.arch.x86_64.emulator.lanes import Stop, Value, differing_bits, lift, low, real
from adidbg.arch.x86_64.emulator.machine import Machine, Store
from adidbg.arch.x86_64.emulator.memory import Memory
from adidbg.arch.x86_64.emulator.transfers import follow_load
from adidbg.errors import MissingMemory
from adidbg.target import MIN_PAGE, read_process
from adidbg.uninit import system_calls
from adidbg.uninit.code import CodeFiles, ProcessCode
from adidbg.uninit.contents import Contents
from adidbg.uninit.look_ahead import Finding, Limits, LookAhead
from adidbg.verbose import verbose

_USUAL = Limits(idle=300, total=6000)
_GENEROUS = Limits(idle=3000, total=20_000)
# The user's own code gets the generous limits and more questions, for so many steps in a run.
_GENEROUS_STEPS = 150_000
_STEPS_FOR_ASKING = 150  # take as long as a question does
_EVERY_SIGHTING = 256
_OWN_QUESTIONS, _SYSTEM_QUESTIONS = 64, 6  # about new contexts, for each instruction
_AFTER_COMPARISON = 16  # steps
_MOST_RESUMPTIONS = 4
_MOST_KEPT = 64  # processes, and suspended look-aheads
_VECTOR_SIZE = 32
_NOTHING = unpack(Answer, bytes(size_of(Answer)))


class _Process:
    """Its memory during one question."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.page = cache(lambda start: self.read(start, MIN_PAGE))

    def read(self, address: int, size: int) -> bytes:
        return read_process(self._descriptor, address, size)


class _Suspended(NamedTuple):
    """What varied when a look-ahead came to a system call."""

    sp: int
    registers: dict[int, tuple[int, ...]]
    memory: dict[int, tuple[int, ...]]
    contents: Contents
    limits: Limits
    has_picked_bits: bool
    resumptions: int


class Judge:
    """Serves all the processes of a run."""

    def __init__(self) -> None:
        self._files = CodeFiles()
        self._codes: dict[tuple[object, ...], ProcessCode] = {}
        self._suspended: dict[tuple[int, int], _Suspended] = {}  # by process and thread
        self._generous_steps = _GENEROUS_STEPS

    def answer(self, pid: int, question: bytes, memory: int) -> bytes:
        """`memory` is a descriptor of the process's."""
        if len(question) != size_of(Question):
            return pack(_NOTHING)
        return pack(self._answer(pid, unpack(Question, question), _Process(memory)))

    def _answer(self, pid: int, question: Question, process: _Process) -> Answer:
        for kept in self._codes, self._suspended:
            if len(kept) > _MOST_KEPT:
                del kept[next(iter(kept))]  # type: ignore[arg-type]
        with suppress(Stop, MissingMemory):
            code = self._code_of(process, question)
            if question.options & QuestionFlag.RESUMED:
                return self._resume(pid, question, process, code)
            return self._judge(pid, question, process, code)
        return _NOTHING

    def _code_of(self, process: _Process, question: Question) -> ProcessCode:
        table = process.read(question.modules, question.module_count * size_of(Module))
        modules = [module for module in unpack_all(Module, table) if module.loaded]
        key = tuple((m.bias, m.stubs, m.file_mtime_ns, m.traits & Trait.REWRITTEN) for m in modules)
        if key not in self._codes:
            self._codes[key] = ProcessCode(process, modules, self._files)
        self._codes[key].target = process
        return self._codes[key]

    def _judge(self, pid: int, question: Question, process: _Process, code: ProcessCode) -> Answer:
        answer = _NOTHING
        if question.options & QuestionFlag.FIRST:
            transfers, is_only_copied = follow_load(code.instructions_from(question.pc))
            packed = b"".join(map(pack, transfers))
            answer = answer._replace(transfers=packed, transfer_count=len(transfers))
            if is_only_copied:
                return answer

        def start(contents: Contents) -> LookAhead:
            ahead = _look_ahead(question, process, code)
            ahead.machine.memory.store(question.address, question.size, contents.value)
            return ahead

        is_own = code.place(question.pc)[1].is_own
        is_generous = is_own and self._generous_steps > 0
        limits = _GENEROUS if is_generous and question.questions < 2 else _USUAL
        loaded = int.from_bytes(process.read(question.address, question.size), "little")
        contents = Contents.typical(loaded, question.bits[: question.size])
        ahead = start(contents)
        finding = ahead.run(limits)
        self._generous_steps -= is_own * (ahead.machine.steps + _STEPS_FOR_ASKING)
        answer = answer._replace(ask_again=_when_again(question, is_own, is_generous))

        witness = contents
        if comparisons := ahead.machine.comparisons:
            equal = contents.for_equalities(comparisons)
            steps = finding.step - 1 if finding else comparisons[-1].step + _AFTER_COMPARISON
            earlier = start(equal).run(limits._replace(total=steps))
            if earlier and not (finding and finding.step <= earlier.step):
                finding, witness = earlier, equal
        _tell(question, code, ahead, finding)
        if finding:
            # If it takes another load of the same bytes, the runtime will ask about that one.
            source = range(question.address, question.address + question.size)
            if not start(witness).run(Limits(finding.step, finding.step), source):
                return answer
            return _with_use(answer, finding, _used_byte(question, finding, witness, start))
        state = _Suspended(0, {}, {}, contents, limits, False, 0)
        return self._with_what_follows(
            answer, (pid, question.thread_pointer), question, ahead, state
        )

    def _resume(self, pid: int, question: Question, process: _Process, code: ProcessCode) -> Answer:
        key = pid, question.thread_pointer
        state, ahead = self._suspended.pop(key, None), _look_ahead(question, process, code)
        machine = ahead.machine
        if state is None or state.sp != machine.sp:
            return _NOTHING
        # Unless everything is as was foreseen, some of what varied together might no longer.
        if any(machine.registers[number] != value[0] for number, value in state.registers.items()):
            return _NOTHING
        if any(machine.memory.load(at, 1) != value[0] for at, value in state.memory.items()):
            return _NOTHING
        for number, value in state.registers.items():
            machine.registers[number] = value
        machine.memory.varying.update(state.memory)
        machine.has_picked_bits = state.has_picked_bits
        finding = ahead.run(state.limits)
        _tell(question, code, ahead, finding)
        if finding:
            return _with_use(_NOTHING, finding, state.contents.source_of(0))
        state = state._replace(resumptions=state.resumptions + 1)
        return self._with_what_follows(_NOTHING, key, question, ahead, state)

    def _with_what_follows(
        self,
        answer: Answer,
        key: tuple[int, int],
        question: Question,
        ahead: LookAhead,
        state: _Suspended,
    ) -> Answer:
        machine, heap = ahead.machine, range(question.heap_start, question.heap_end)
        in_heap = (store for store in machine.stores if store.address in heap)
        stores = [each for store in in_heap for each in _by_words(store, state.contents)]
        del stores[MOST_STORES:]
        answer = answer._replace(has_picked_bits=machine.has_picked_bits)
        answer = answer._replace(stores=b"".join(map(pack, stores)), store_count=len(stores))
        may_block = ahead.system_call in system_calls.BLOCKING
        goes_on = may_block or ahead.system_call in system_calls.QUICK
        if not goes_on or machine.traps or state.resumptions == _MOST_RESUMPTIONS:
            return answer
        registers = {
            number: value
            for number, value in enumerate(machine.registers)
            if isinstance(value, tuple) and number not in execution.SYSTEM_CALL_OVERWRITES
        }
        # The call may write to the heap, and the runtime has marks there. Below the stack pointer,
        # it has its own frames.
        below = range(machine.sp - (1 << 20), machine.sp)
        memory = {
            at: value
            for at, value in machine.memory.varying.items()
            if at not in heap and at not in below and not machine.memory.is_scratch(at)
        }
        if not (registers or memory):
            return answer
        self._suspended[key] = state._replace(
            has_picked_bits=machine.has_picked_bits,
            sp=machine.sp,
            registers=registers,
            memory=memory,
        )
        return answer._replace(resume_at=machine.pc, may_block=may_block)


def _look_ahead(question: Question, process: _Process, code: ProcessCode) -> LookAhead:
    registers: list[Value] = list(struct.unpack(f"<{len(arch.REGISTERS)}Q", question.registers))
    registers += (
        int.from_bytes(question.vectors[at : at + _VECTOR_SIZE], "little")
        for at in range(0, len(question.vectors), _VECTOR_SIZE)
    )
    machine = Machine(Memory(process.page), question.pc, registers, question.flags)
    machine.thread_pointer = question.thread_pointer
    return LookAhead(machine, code, range(question.heap_start, question.heap_end))


def _when_again(question: Question, is_own: bool, is_generous: bool) -> Again:
    if is_generous and question.sightings < _EVERY_SIGHTING:
        return Again.ALWAYS
    most = _EVERY_SIGHTING * is_generous + _OWN_QUESTIONS if is_own else _SYSTEM_QUESTIONS
    return Again.IN_NEW_CONTEXTS if question.questions < most else Again.SELDOM


def _used_byte(
    question: Question, finding: Finding, contents: Contents, start: Callable[[Contents], LookAhead]
) -> int:
    """A wide load may have padding before the field that is used."""
    width = finding.size if finding.size in (1, 2, 4) else arch.WORD_SIZE
    pieces = list(contents.pieces(question.address, width))
    for byte, piece in pieces if len(pieces) > 1 else ():
        again = start(piece).run(Limits(finding.step, finding.step))
        if again and again.step == finding.step:
            return byte
    return pieces[0][0]


def _with_use(answer: Answer, finding: Finding, byte: int) -> Answer:
    return answer._replace(
        use=finding.use,
        has_picked_bits=finding.has_picked_bits,
        via=finding.via,
        detail=finding.detail,
        byte=byte,
        size=min(finding.size, 0xFFFF_FFFF),
        entered=struct.pack(f"<{len(finding.entered)}Q", *finding.entered),
        entered_count=len(finding.entered),
        **finding.cursor._asdict(),
    )


def _by_words(store: Store, contents: Contents) -> Iterator[ExpectedStore]:
    first = store.address & -arch.WORD_SIZE
    aligned = lift(int.__lshift__, store.value, 8 * (store.address - first))
    for word in range(first, store.address + store.size, arch.WORD_SIZE):
        value = low(lift(int.__rshift__, aligned, 8 * (word - first)), arch.WORD_SIZE)
        if bits := differing_bits(value):
            lowest = (bits & -bits).bit_length() - 1 & -8
            source = contents.source_of(lift(int.__rshift__, value, lowest))
            yield ExpectedStore(store.after, word, real(value), bits, source, store.earlier)


def _tell(question: Question, code: ProcessCode, ahead: LookAhead, finding: Finding | None) -> None:
    if verbose.on:
        module, file = code.place(question.pc)
        outcome = f"used ({finding.use.name.lower()})" if finding else ahead.ending or "no end"
        verbose.say(
            f"looked ahead from {file.path}+{question.pc - module.bias:#x}"
            f" for {ahead.machine.steps} instructions: {outcome}"
        )
