"""Puts what a worker makes into the cache, or into memory where the cache cannot take it."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from hashlib import sha256

from adidbg.abi.patch import LAZY_SUFFIX
from adidbg.elf.elffile import ElfFile
from adidbg.outcome import is_own
from adidbg.patch.delivery.cache import Cache, debug_file_key, in_memory
from adidbg.patch.delivery.jobs import PatchJob
from adidbg.patch.function_cache import FunctionCache
from adidbg.patch.write import Parts

_FUNCTIONS = "functions.sqlite"


def load_elf(path: str, file: int) -> ElfFile:
    """The descriptor is the file that was loaded; its name may lead to another by now."""
    name = f"/proc/self/fd/{file}"
    with suppress(OSError):
        name = path if os.path.samefile(path, name) else name
    with open(file, "rb", buffering=0, closefd=False) as source:
        source.seek(0)
        return ElfFile(source.read(), name)


class PatchStore:
    """Its methods return descriptors of patches, which the caller must close."""

    def __init__(self, cache: Cache | None, on_unstored: Callable[[str], None]) -> None:
        self._cache = cache
        self._on_unstored = on_unstored
        self._functions = (
            FunctionCache(f"{cache.root}/{_FUNCTIONS}", cache.version) if cache else None
        )

    def functions_for(self, path: str) -> FunctionCache | None:
        """A system file is never relinked, so keeping its functions would only take time."""
        return self._functions if is_own(path) else None

    def flush(self, at_least: int) -> None:
        if self._functions and self._functions.unwritten >= at_least:
            self._functions.flush()

    def whole(self, job: PatchJob, image: ElfFile, build: Callable[[], Parts], keep: bool) -> int:
        cache = self._cache
        if cache is None or not keep:
            return in_memory(build())
        content = sha256(image.data).hexdigest()[:32]
        key = job.key if job.skip else content + debug_file_key(job.path)
        with cache.building(key):
            patch = cache.open(key)
            parts = build() if patch is None else []
            try:
                if patch is None:
                    cache.store(key, *parts)
                    patch = os.open(cache.prefix + key, os.O_RDONLY)
                cache.link(key, job.key)
            except OSError as error:
                self._on_unstored(error.strerror or str(error))
        return in_memory(parts) if patch is None else patch

    def stored_lazy(self, identity: str) -> int | None:
        """Open for writing, as is the next."""
        if self._cache:
            with suppress(OSError):
                return os.open(self._cache.prefix + identity + LAZY_SUFFIX, os.O_RDWR)
        return None

    def new_lazy(self, identity: str, content: bytes) -> int:
        try:
            if self._cache:
                self._cache.store(identity + LAZY_SUFFIX, content)
                return os.open(self._cache.prefix + identity + LAZY_SUFFIX, os.O_RDWR)
        except OSError as error:
            self._on_unstored(error.strerror or str(error))
        return in_memory([content])

    def discard_lazy(self, identity: str) -> None:
        if self._cache:
            with suppress(OSError):
                os.unlink(self._cache.prefix + identity + LAZY_SUFFIX)

    def building(self, identity: str) -> AbstractContextManager[None]:
        return self._cache.building(identity + LAZY_SUFFIX) if self._cache else nullcontext()
