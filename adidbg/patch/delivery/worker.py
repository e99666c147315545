"""Makes one patch, in a process of its own, because patching forks a pool and takes seconds.

`jobs.py` starts it, and reads one message a line from its stdout.
"""

import contextlib
import gc
import hashlib
import os

from adidbg.errors import AdidbgError, BadElf
from adidbg.patch.delivery.cache import Cache, debug_file_key, stat_key
from adidbg.patch.delivery.jobs import FILE_FD, PATCH_FD, Message, PatchJob
from adidbg.patch.variant import Checks, Variant

_Parts = list[bytes | bytearray]


def _tell(message: Message, text: str = "") -> None:
    os.write(1, os.fsencode(f"\n{message.value} {' '.join(text.split())}\n"))


def _content_key() -> str:
    digest = hashlib.sha256()
    offset = 0
    while chunk := os.pread(FILE_FD, 1 << 20, offset):
        digest.update(chunk)
        offset += len(chunk)
    return digest.hexdigest()[:32]


def _build(job: PatchJob, variant: Variant) -> _Parts:
    from adidbg.elf.elffile import ElfFile
    from adidbg.patch.build import build_parts

    # The descriptor is the file that was loaded; its name may lead to another by now.
    path = f"/proc/self/fd/{FILE_FD}"
    with contextlib.suppress(OSError):
        if os.path.samefile(job.path, path):
            path = job.path

    def progress(fraction: float) -> None:
        _tell(Message.PROGRESS, f"{fraction:.3f}")

    return build_parts(ElfFile.load(path), variant, job.skip, None, progress)


def _obtain(job: PatchJob, variant: Variant, cache: Cache) -> _Parts:
    before = stat_key(os.fstat(FILE_FD))
    key = job.key if job.skip else _content_key() + debug_file_key(job.path)
    with cache.building(key):
        cached = cache.open(key)
        if cached is None:
            patch = _build(job, variant)
        else:
            with open(cached, "rb") as file:
                patch = [file.read()]
        if stat_key(os.fstat(FILE_FD)) != before:
            return patch  # it may not be the patch of the content that was hashed
        try:
            if cached is None:
                cache.store(key, *patch)
            cache.link(key, job.key)
        except OSError as error:
            _tell(Message.UNSTORED, error.strerror or str(error))
    return patch


def main(job: PatchJob) -> None:
    gc.disable()  # it ends soon, and the modules that it loads make no garbage
    function_copies, pext, checks, poisoned = job.variant
    variant = Variant(function_copies, pext, Checks(checks), poisoned)
    try:
        if job.cache_root:
            patch = _obtain(job, variant, Cache(job.cache_root, variant, job.version))
        else:
            patch = _build(job, variant)
        with open(PATCH_FD, "wb") as file:
            file.writelines(patch)
    except BadElf as error:
        _tell(Message.REFUSED, str(error))
    except (AdidbgError, OSError) as error:
        _tell(Message.FAILED, str(error))
    else:
        _tell(Message.DONE)
