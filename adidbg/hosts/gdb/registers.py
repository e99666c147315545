"""The selected thread's registers, as a core keeps them."""

from contextlib import suppress

import gdb

from adidbg import arch
from adidbg.elf.notes import ElfNote, Signal, notes_of_thread


def thread_notes() -> list[ElfNote]:
    frame = gdb.newest_frame()
    registers = {name: int(frame.read_register(name)) for name in arch.KERNEL_REGISTERS}
    halves = (frame.read_register(name)["v2_int64"] for name in arch.VECTOR_REGISTERS)
    vectors = b"".join(
        int(each[half]).to_bytes(8, "little", signed=True) for each in halves for half in (0, 1)
    )
    signal = None
    with suppress(gdb.error), gdb.with_parameter("language", "c"):
        info = gdb.parse_and_eval("$_siginfo")
        address = int(info["_sifields"]["_sigfault"]["si_addr"])
        signal = Signal(int(info["si_signo"]), int(info["si_code"]), address)
    return notes_of_thread(gdb.selected_thread().ptid[1], registers, vectors, signal)
