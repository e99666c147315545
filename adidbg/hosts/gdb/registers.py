"""The selected thread's registers, as a core keeps them."""

from contextlib import suppress

import gdb

from adidbg import arch
from adidbg.elf.notes import ElfNote, NoteType, Signal, core_note, notes_of_thread


def thread_notes() -> list[ElfNote]:
    frame = gdb.newest_frame()
    registers = {name: int(frame.read_register(name)) for name in arch.KERNEL_REGISTERS}
    values = map(frame.read_register, arch.VECTOR_REGISTERS)
    halves = (
        each["d"]["s"] if arch.MACHINE == arch.AARCH64 else each["v2_int64"] for each in values
    )
    vectors = b"".join(
        int(each[half]).to_bytes(8, "little", signed=True) for each in halves for half in (0, 1)
    )
    signal = None
    with suppress(gdb.error), gdb.with_parameter("language", "c"):
        info = gdb.parse_and_eval("$_siginfo")
        address = int(info["_sifields"]["_sigfault"]["si_addr"])
        signal = Signal(int(info["si_signo"]), int(info["si_code"]), address)
    notes = notes_of_thread(gdb.selected_thread().ptid[1], registers, vectors, signal)
    if arch.MACHINE == arch.AARCH64:  # where the thread pointer is not among the others
        pointer = int(frame.read_register(arch.THREAD_POINTER)) & arch.WORD_MASK
        notes.append(core_note(NoteType.ARM_TLS, pointer.to_bytes(arch.WORD_SIZE, "little")))
    return notes
