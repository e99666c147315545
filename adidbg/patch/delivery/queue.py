"""Makes the queue that `abi.queue` defines, and tells processes whether adidbg is still there."""

import os

from adidbg.abi.layout import offset_of, size_of
from adidbg.abi.queue import QUEUE_NAME, QUEUE_SLOTS, QueueHeader, QueueSlot
from adidbg.lean import Callable, suppress

QUEUE_SIZE = size_of(QueueHeader) + QUEUE_SLOTS * size_of(QueueSlot)
_ROBUST = _PROCESS_SHARED = 1


class PatchQueue:
    """Raises OSError if there is no room for it."""

    def __init__(self, directory: str) -> None:
        self._unlock: Callable[[], None] | None = None
        self._posted = offset_of(QueueHeader, "posted")
        self.file = os.open(f"{directory}/{QUEUE_NAME}", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            # A store into a hole on a full disk would raise SIGBUS.
            os.posix_fallocate(self.file, 0, QUEUE_SIZE)
        except OSError:
            os.close(self.file)
            raise

    def has_request(self) -> bool:
        """That the first worker has not looked at."""
        return any(os.pread(self.file, 4, self._posted))

    def is_busy(self) -> bool:
        """Whether any process waits for an answer."""
        slots = memoryview(os.pread(self.file, QUEUE_SIZE, size_of(QueueHeader)))
        return any(slots[3 :: size_of(QueueSlot)])  # a ticket has its top bit set

    def set_owner(self, index: int, worker: int) -> None:
        os.pwrite(self.file, bytes([worker]), offset_of(QueueHeader, "workers") + index)

    def hold(self) -> None:
        """Takes the mutex, which the kernel marks when this thread dies. It takes some ms."""
        if self._unlock:
            return
        import ctypes
        import mmap

        memory = mmap.mmap(self.file, QUEUE_SIZE)
        mutex, attributes = (ctypes.c_char * 1).from_buffer(memory), (ctypes.c_long * 2)()
        libc = ctypes.CDLL(None)
        libc.pthread_mutexattr_init(attributes)
        libc.pthread_mutexattr_setrobust(attributes, _ROBUST)
        libc.pthread_mutexattr_setpshared(attributes, _PROCESS_SHARED)
        libc.pthread_mutex_init(mutex, attributes)
        libc.pthread_mutex_lock(mutex)
        # The mutex is on this thread's robust list until then, and must stay mapped.
        self._unlock = lambda: libc.pthread_mutex_unlock(mutex)

    def refuse_requests(self) -> None:
        with suppress(OSError):
            os.pwrite(self.file, b"\1", offset_of(QueueHeader, "closed"))

    def close(self) -> None:
        self.refuse_requests()
        if self._unlock:
            self._unlock()
        os.close(self.file)
