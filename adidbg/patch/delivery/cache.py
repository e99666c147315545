"""Stores patches in the user's cache directory.

A patch is stored under a digest of the file's content. The names by which the runtime finds it,
from `stat` alone, are hard links. Every name appears by rename, so readers need no lock.
"""

import os
import stat
import zlib

from adidbg.errors import AdidbgError
from adidbg.lean import Iterable, Iterator, contextmanager, suppress
from adidbg.patch.variant import Variant

SIZE_LIMIT = 2 << 30
_ENTRY_COST = 4096  # on the disk, even the smallest takes so much
_SUBFOLDER = "patches"
_LOCK = "lock"
# What a patch's content depends on: folders, and modules in other folders.
_PATCHER_FOLDERS = ("arch/x86_64", "elf/dwarf", "elf/eh_frame", "patch", "patch/lazy")
_NOT_PATCHER = ("patch/loaded.py", "patch/loaded_aarch64.py")  # they only read patches
_PATCHER_MODULES = {
    "abi": "layout memory_map patch",
    "elf": "debugfile demangle elffile headers intervals lines relocations sections symbols",
}
# An AArch64 patch depends on these too, which other runs need not spend time on.
_ARM_FOLDERS = ("patch/aarch64",)
_ARM_MODULES = {"abi": "aarch64 state", "arch/aarch64": "access decode encode"}


class CacheUnusable(AdidbgError):
    def __init__(self, folder: str, problem: str) -> None:
        super().__init__(
            f"the patch cache {folder} cannot be used ({problem})",
            "fix that, or set ADIDBG_CACHE to a directory of your own",
        )


def cache_folder() -> str:
    shared = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(shared):
        shared = os.path.expanduser("~/.cache")
    return os.path.abspath(os.environ.get("ADIDBG_CACHE") or os.path.join(shared, "adidbg"))


def patcher_sources(*, arm: bool = False) -> list[str]:
    package = os.path.abspath(__file__).rsplit(os.sep, 3)[0]
    names = [
        f"{folder}/{name}.py"
        for folder, names in (_ARM_MODULES if arm else _PATCHER_MODULES).items()
        for name in names.split()
    ]
    for folder in _ARM_FOLDERS if arm else _PATCHER_FOLDERS:
        found = os.listdir(f"{package}/{folder}")
        names += (f"{folder}/{n}" for n in found if n.endswith(".py"))
    return [f"{package}/{name}" for name in sorted(names) if name not in _NOT_PATCHER]


def patcher_version(*, arm: bool = False) -> str:
    """Follows the content of the sources, so that a reinstall keeps the cache."""
    digest = 0
    for path in patcher_sources(arm=arm):
        file = os.open(path, os.O_RDONLY)  # a file object would double the time
        while data := os.read(file, 1 << 16):
            digest = zlib.crc32(data, digest)
        os.close(file)
    return f"{digest:08x}"


def stat_key(status: os.stat_result) -> str:
    """A file's identity, as `abi.launch` spells it."""
    return f"{status.st_dev:x}-{status.st_ino:x}-{status.st_size:x}-{status.st_ctime_ns:x}"


def debug_key(path: str, variant: Variant) -> str:
    """The rest of a patch's name: trampolines follow the line table, wherever that is."""
    return "" if variant.function_copies else debug_file_key(path)


def debug_file_key(path: str) -> str:
    """Any patch may have functions from a separate debug file, which is of the very same build."""
    from adidbg.elf.debugfile import find_debug_file

    debug_file = find_debug_file(path)
    return f"-debug-{stat_key(os.stat(debug_file))}" if debug_file else ""


def in_memory(parts: Iterable[bytes | bytearray]) -> int:
    """A descriptor of a patch that is in no cache."""
    patch = os.memfd_create("adidbg-patch")
    os.fchmod(patch, 0o600)
    with open(patch, "wb", closefd=False) as file:
        file.writelines(parts)
    return patch


def _claim(folder: str) -> None:
    """Patches are code that will run, so nobody else may be able to put one here."""
    os.makedirs(folder, 0o700, exist_ok=True)
    status = os.stat(folder)
    if status.st_uid != os.geteuid():
        raise CacheUnusable(folder, "it belongs to another user")
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise CacheUnusable(folder, "other users may write to it; `chmod 700` it")


class Cache:
    """The patches of one variant, by key. Raises `CacheUnusable` if the folder is not safe."""

    def __init__(self, root: str, variant: Variant, version: str | None = None) -> None:
        self.root = root
        self._room = 0  # what may be stored before the next trim
        # Eviction removes whatever it finds, so it gets a directory that nothing else uses.
        self.folder = os.path.join(root, _SUBFOLDER)
        self.version = version or patcher_version()
        arm = f"-aarch64-{patcher_version(arm=True)}" if variant.arm else ""
        self.prefix = f"{self.folder}/{self.version}{arm}-{variant.name}-"
        try:
            _claim(root)
            _claim(self.folder)
            self.executable = not os.statvfs(self.folder).f_flag & os.ST_NOEXEC
        except OSError as error:
            raise CacheUnusable(root, error.strerror or str(error)) from error

    def open(self, key: str) -> int | None:
        """A descriptor of the patch, if it is there and undamaged."""
        from adidbg.patch.file import is_sound  # a warm run never gets here

        try:
            fd = os.open(self.prefix + key, os.O_RDONLY | os.O_NONBLOCK)
        except OSError:
            return None
        with suppress(OSError):
            if is_sound(os.pread(fd, os.fstat(fd).st_size, 0)):
                return fd
        os.close(fd)
        return None

    def has(self, key: str) -> bool:
        """It may be damaged."""
        return os.path.exists(self.prefix + key)

    def store(self, key: str, *parts: bytes | bytearray) -> None:
        size = sum(map(len, parts))
        self._room -= size + _ENTRY_COST
        if self._room < 0:  # it looks at every file, so hundreds of small patches share one
            self._room = SIZE_LIMIT // 64
            self.trim(SIZE_LIMIT - size - self._room)
        with self._replacing(key) as draft, open(draft, "xb") as file:
            file.writelines(parts)

    def link(self, key: str, alias: str) -> None:
        with self._replacing(alias) as draft:
            try:
                os.link(self.prefix + key, draft)
            except PermissionError:  # a file system without hard links
                os.symlink(self.prefix + key, draft)

    @contextmanager
    def building(self, key: str) -> Iterator[None]:
        """Waits for another run that is making the same patch. This only saves work."""
        import fcntl
        from contextlib import ExitStack

        with ExitStack() as held:
            with suppress(OSError):
                lock = held.enter_context(open(os.path.join(self.folder, _LOCK), "ab"))
                fcntl.lockf(lock, fcntl.LOCK_EX, 1, zlib.crc32(key.encode()))
            yield

    def trim(self, limit: int) -> None:
        """Removes the least recently used patches, with all their names, down to `limit` bytes."""
        names: dict[int, list[str]] = {}
        files: dict[int, os.stat_result] = {}
        for entry in os.scandir(self.folder):
            with suppress(OSError):
                status = entry.stat(follow_symlinks=False)
                names.setdefault(status.st_ino, []).append(entry.path)
                files[status.st_ino] = status
        total = sum(status.st_size + _ENTRY_COST for status in files.values())
        # The runtime reads patches without telling us; the access time is all there is to go by.
        for status in sorted(files.values(), key=lambda s: max(s.st_atime, s.st_mtime)):
            if total <= limit:
                break
            total -= status.st_size + _ENTRY_COST
            for name in names[status.st_ino]:
                with suppress(OSError):
                    os.unlink(name)

    @contextmanager
    def _replacing(self, key: str) -> Iterator[str]:
        draft = f"{self.folder}/draft-{os.urandom(8).hex()}"
        try:
            yield draft
            os.replace(draft, self.prefix + key)
        finally:
            # Renaming one link of a file over another leaves both.
            with suppress(FileNotFoundError):
                os.unlink(draft)
