"""Makes patches, in a process of its own, because patching forks a pool and can take seconds.

`jobs.py` starts it. It ends when adidbg closes its socket.
"""

import _socket as socket
import gc
import marshal
import os
import time
from typing import TYPE_CHECKING

from adidbg import importer
from adidbg.patch.delivery import compiled

importer.install()
_WHICH_PATCHER = compiled.load()

from adidbg.elf.elffile import ElfFile
from adidbg.elf.headers import EM_AARCH64
from adidbg.errors import AdidbgError, BadElf
from adidbg.patch.delivery.cache import Cache, stat_key
from adidbg.patch.delivery.jobs import (
    QUEUE_FD,
    SOCKET_FD,
    Message,
    PatchJob,
    WorkerSetup,
    receive,
    send,
)
from adidbg.patch.delivery.store import PatchStore, load_elf
from adidbg.patch.variant import Checks, Variant
from adidbg.patch.write import Parts

if TYPE_CHECKING:
    from adidbg.patch.delivery.lazy_patches import LazyPatches

_FLUSH_EVERY = 200  # entries of the function cache, while requests keep coming
_LEAST_CACHED = 2 << 10  # bytes of code; less is patched sooner than looked up
_PROGRESS_SECONDS = 0.05


class _Worker:
    def __init__(self, setup: WorkerSetup) -> None:
        self._socket = socket.socket(fileno=os.dup(SOCKET_FD))
        function_copies, gs, checks, *rest = setup.variant
        self._variant = Variant(function_copies, gs, Checks(checks), *rest)
        cache = Cache(setup.cache_root, self._variant, setup.version) if setup.cache_root else None
        self._store = PatchStore(cache, lambda why: self._tell(Message.UNSTORED, why))
        self._lazy: LazyPatches | None = None
        self._number = setup.number
        self._looks_ahead = len(os.sched_getaffinity(0)) > 1
        if setup.number is not None:
            from adidbg.patch.delivery import lazy_patches

            self._lazy = lazy_patches.LazyPatches(self._variant, self._store, self._tell_stopped)

    def serve(self) -> None:
        self._tell(Message.VERBOSE, _WHICH_PATCHER)
        if self._lazy:
            from adidbg.patch.delivery.queue_reader import QueueReader

            queue = QueueReader(QUEUE_FD, self._socket.fileno(), self._number or 0)
            while self._take_messages(socket.MSG_DONTWAIT):
                queue.answer(self._lazy.extend)
                while self._looks_ahead and not queue.has_request() and self._lazy.look_ahead():
                    pass
                self._store.flush(at_least=_FLUSH_EVERY if queue.wait() else 1)
                queue.clear()
        else:
            self._take_messages(0)
        self._store.flush(at_least=1)

    def _take_messages(self, flags: int) -> bool:
        """False at the end."""
        while True:
            try:
                message, files = receive(self._socket, flags)
            except BlockingIOError:
                return True
            except ConnectionError:
                return False
            if not message:
                return False
            kind, *values = marshal.loads(message)
            if kind == Message.JOB.value:
                self._do(PatchJob(*values), files[0])
            elif self._lazy and len(files) == 2:
                self._lazy.keep(values[0], values[1], files[0], files[1])
            for fd in files:
                os.close(fd)

    def _tell(self, message: Message, text: str = "", files: tuple[int, ...] = ()) -> None:
        try:
            send(self._socket, os.fsencode(f"{message.value} {text}"), files)
        except ConnectionError:
            os._exit(0)

    def _tell_stopped(self, path: str, reason: str) -> None:
        self._tell(Message.STOPPED, f"{path}\0{reason}")

    def _do(self, job: PatchJob, file: int) -> None:
        try:
            before = stat_key(os.fstat(file))
            image = load_elf(job.path, file)
            patch = self._lazy.open(job, file, image) if self._lazy and job.identity else None
            if patch is None:
                # What was read of a file that has changed meanwhile must not be stored.
                unchanged = stat_key(os.fstat(file)) == before
                patch = self._store.whole(job, image, lambda: self._build(job, image), unchanged)
        except BadElf as error:
            self._tell(Message.REFUSED, str(error))
        except (AdidbgError, OSError) as error:
            self._tell(Message.FAILED, str(error))
        else:
            self._tell(Message.DONE, files=(patch,))
            os.close(patch)

    def _build(self, job: PatchJob, image: ElfFile) -> Parts:
        told = time.monotonic()

        def progress(fraction: float) -> None:
            nonlocal told
            if time.monotonic() - told > _PROGRESS_SECONDS:
                told = time.monotonic()
                self._tell(Message.PROGRESS, f"{fraction:.3f}")

        # An Arm machine has no decoder of x86-64 to import.
        if image.machine == EM_AARCH64:
            from adidbg.patch.aarch64 import build

            return build.build_parts(image, self._variant, job.skip, progress)
        from adidbg.patch.build import build_parts

        code = sum(each.end - each.address for each in image.segments if each.executable)
        functions = self._store.functions_for(job.path) if code >= _LEAST_CACHED else None
        return build_parts(image, self._variant, job.skip, functions, progress)


def main(setup: WorkerSetup) -> None:
    gc.disable()  # patching makes millions of objects, and no cycles
    _Worker(setup).serve()
    os._exit(0)  # freeing them all would keep the user waiting
