"""Waits for the requests in the queue that `abi.queue` defines, and answers them."""

import ctypes
import fcntl
import mmap
import os
import signal
from collections.abc import Callable

from adidbg.abi.layout import offset_of, size_of, unpack
from adidbg.abi.queue import QUEUE_WORKERS, SLOT_CLAIMED, QueueHeader, QueueSlot
from adidbg.arch.x86_64.linux import SYS_FUTEX
from adidbg.patch.delivery.queue import QUEUE_SIZE

_WAIT, _WAKE = 0, 1
_EVERYONE = (1 << 31) - 1
_IDLE_NANOSECONDS = 20_000_000
_POSTED = offset_of(QueueHeader, "posted") // 4
_FIRST_TICKET = size_of(QueueHeader) // 4
_SLOT_WORDS = size_of(QueueSlot) // 4


def _text(field: bytes) -> str:
    return os.fsdecode(field.partition(b"\0")[0])


class QueueReader:
    """A wait also ends when `connection` has a message, which sends this process a signal."""

    def __init__(self, file: int, connection: int, worker: int) -> None:
        self._worker = worker
        self._posted = _POSTED + worker
        self._memory = mmap.mmap(file, QUEUE_SIZE)
        self._words = memoryview(self._memory).cast("I")
        self._address = ctypes.addressof(ctypes.c_char.from_buffer(self._memory))
        self._syscall = ctypes.CDLL(None).syscall
        self._syscall.argtypes = (*[ctypes.c_long] * 4, ctypes.c_void_p)
        self._timeout = (ctypes.c_long * 2)(0, _IDLE_NANOSECONDS)
        signal.signal(signal.SIGIO, self._on_message)
        fcntl.fcntl(connection, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(connection, fcntl.F_SETFL, fcntl.fcntl(connection, fcntl.F_GETFL) | os.O_ASYNC)

    def clear(self) -> None:
        """Call this before `answer`."""
        self._words[self._posted] = 0

    def answer(self, extend: Callable[[str, str, int, int], None]) -> None:
        for number, ticket in enumerate(self._words[_FIRST_TICKET::_SLOT_WORDS].tolist()):
            if ticket > SLOT_CLAIMED and ticket % QUEUE_WORKERS == self._worker:
                word = _FIRST_TICKET + number * _SLOT_WORDS
                slot = unpack(QueueSlot, self._words.obj, 4 * word)  # type: ignore[arg-type]
                extend(_text(slot.identity), _text(slot.path), slot.first, slot.last)
                self._words[word] = 0
                self._syscall(SYS_FUTEX, self._address + 4 * word, _WAKE, _EVERYONE, None)

    def has_request(self) -> bool:
        """Whether one, or a message, has come since `clear`."""
        return bool(self._words[self._posted])

    def wait(self) -> bool:
        """For `has_request`. It gives up after some milliseconds."""
        if not self.has_request():
            self._syscall(SYS_FUTEX, self._address + 4 * self._posted, _WAIT, 0, self._timeout)
        return self.has_request()

    def _on_message(self, *_: object) -> None:
        """It may come before the wait, which would then last its whole time."""
        self._words[self._posted] = 1
