"""The lazy patches that the processes of a run use: starts them, and extends them on request."""

import os
import resource
from collections.abc import Callable

from adidbg.elf.elffile import ElfFile
from adidbg.errors import AdidbgError
from adidbg.patch.delivery.cache import stat_key
from adidbg.patch.delivery.jobs import PatchJob
from adidbg.patch.delivery.store import PatchStore, load_elf
from adidbg.patch.file import DamagedPatch
from adidbg.patch.lazy.log import LazyLog
from adidbg.patch.lazy.module import LazyModule
from adidbg.patch.lazy.start import can_be_lazy, start_lazy_patch
from adidbg.patch.text import Text
from adidbg.patch.variant import Variant

_MOST_ANALYSED_BYTES = 1 << 30  # of files, each of which is in memory
_SPARE_FILES = 64


class _Patch:
    """Owns the two descriptors."""

    def __init__(self, path: str, file: int, patch: int) -> None:
        self.path = path
        self.file = file
        self.patch = patch
        self.log: LazyLog | None = None
        self.module: LazyModule | None = None
        self.has_stopped = False


class LazyPatches:
    """`on_stopped` is told the path of a module whose patch cannot be extended, and why."""

    def __init__(
        self, variant: Variant, store: PatchStore, on_stopped: Callable[[str, str], None]
    ) -> None:
        self._variant = variant
        self._store = store
        self._on_stopped = on_stopped
        self._current: _Patch | None = None  # the last to be extended
        self._patches: dict[str, _Patch] = {}  # by identity, the least recently used first
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        self._most_patches = max((most_files - _SPARE_FILES) // 2, 1)

    def open(self, job: PatchJob, file: int, image: ElfFile) -> int | None:
        """A read-only descriptor of the file's lazy patch, or None if it cannot have one."""
        assert job.identity
        if job.identity not in self._patches:
            if not can_be_lazy(image, self._variant):
                return None
            with self._store.building(job.identity):
                patch = self._resume(job.identity, job.path, file) or self._start(job, file, image)
            if patch is None:
                return None
            self._add(job.identity, patch)
        return os.open(f"/proc/self/fd/{self._patches[job.identity].patch}", os.O_RDONLY)

    def keep(self, identity: str, path: str, file: int, patch: int) -> None:
        if identity not in self._patches:
            self._add(identity, _Patch(path, os.dup(file), os.dup(patch)))

    def extend(self, identity: str, path: str, first: int, last: int) -> None:
        """Sees to it that the patch has the functions that start from `first` to `last`."""
        patch = self._patches.pop(identity, None) or self._find(identity, path)
        if patch is None:
            self._on_stopped(path, "it, or its patch in the cache, was removed or replaced")
            return
        self._add(identity, patch)
        self._current = patch
        if patch.has_stopped:
            return
        try:
            patch.log = patch.log or LazyLog(patch.patch)
            module = patch.module or self._analyse(patch, patch.log)
            patch.log.extend(lambda state: module.increment(state, first, last))
        except (AdidbgError, OSError) as error:
            if isinstance(error, DamagedPatch):
                self._store.discard_lazy(identity)
            patch.has_stopped, patch.module = True, None
            self._on_stopped(patch.path, getattr(error, "strerror", None) or str(error))

    def look_ahead(self) -> bool:
        """Does a little of what the next request may need. False if there is nothing to do."""
        module = self._current.module if self._current else None
        return module is not None and module.look_ahead.step()

    def _add(self, identity: str, patch: _Patch) -> None:
        self._patches[identity] = patch
        if len(self._patches) > self._most_patches:
            oldest = self._patches.pop(next(iter(self._patches)))
            os.close(oldest.file)
            os.close(oldest.patch)

    def _resume(self, identity: str, path: str, file: int) -> _Patch | None:
        stored = self._store.stored_lazy(identity)
        if stored is None:
            return None
        try:
            log = LazyLog(stored)
        except DamagedPatch:
            os.close(stored)
            return None
        patch = _Patch(path, os.dup(file), stored)
        patch.log = log
        return patch

    def _start(self, job: PatchJob, file: int, image: ElfFile) -> _Patch | None:
        assert job.identity
        module = self._new_module(Text(image), job.path)
        content = start_lazy_patch(module)
        if content is None:
            return None
        patch = _Patch(job.path, os.dup(file), self._store.new_lazy(job.identity, content))
        patch.module = module
        return patch

    def _find(self, identity: str, path: str) -> _Patch | None:
        """For a process that took the patch from the cache, and could not tell adidbg."""
        try:
            file = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError:
            return None
        try:
            is_same = stat_key(os.fstat(file)) == identity
            return self._resume(identity, path, file) if is_same else None
        finally:
            os.close(file)

    def _analyse(self, patch: _Patch, log: LazyLog) -> LazyModule:
        module = self._new_module(Text(load_elf(patch.path, patch.file)), patch.path)
        # A debug file that has come or gone may change which functions are found.
        if module.digest() != log.state.header.functions_digest:
            raise DamagedPatch
        module.reached.forget()  # the first increment has all that
        patch.module = module
        return module

    def _new_module(self, text: Text, path: str) -> LazyModule:
        size = len(text.image.data)
        for patch in reversed(self._patches.values()):
            size += len(patch.module.text.image.data) if patch.module else 0
            if size > _MOST_ANALYSED_BYTES:
                patch.module = patch.log = None
        return LazyModule(text, self._variant, self._store.functions_for(path))
