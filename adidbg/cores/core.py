"""A core as a `Target`. Memory is read from the file as it is asked for, and never made up."""

import contextlib
import os
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from adidbg import arch
from adidbg.cores.compression import open_plain, require_file
from adidbg.cores.files import FileFinder, build_id, first_page_of, same_build
from adidbg.cores.tags import tags_in
from adidbg.cores.views import unwritten_tables, with_all_views
from adidbg.elf import notes
from adidbg.elf.corefile import Load, read_contents
from adidbg.elf.headers import ELF_MAGIC, PF_W
from adidbg.elf.notes import MappedFile, NoteType, Signal, ThreadStatus
from adidbg.errors import AdidbgError, LostMemory, MissingMemory
from adidbg.heap.address import FORMAT_1
from adidbg.heap.records import LoadedModule
from adidbg.heap.state import HeapState
from adidbg.process.procfs import DELETED
from adidbg.target import MIN_PAGE, MemoryRegion

# A core that adidbg wrote has this note, with the ranges of addresses that its source had lost.
OWN_NOTE = (b"ADIDBG", 0x4144_4901)
# This lists the mapped patch files. Were they in NT_FILE, a debugger would miss them.
PATCHES_NOTE = (b"ADIDBG", 0x4144_4902)

_AT_ENTRY = 9
_LOST = 1 << 62  # a file offset that no file reaches
# Nothing asks for more at once, unless a damaged count tells it to.
_LARGEST_READ = 1 << 28


class Core:
    """`program` and `sysroot` say where the process's files are on this machine."""

    def __init__(self, path: str, program: str | None = None, sysroot: str | None = None) -> None:
        self.path = path
        self._file = open_plain(path)
        self.fd = self._file.fileno()
        self.size = os.fstat(self.fd).st_size
        self.machine, self.notes, self.dumped, self.tagged, self.full_size = read_contents(
            self.fd, path
        )
        arch.select(self.machine)
        self._address_mask = arch.ADDRESS_MASK
        self.tags = tags_in(self.fd, self.tagged)
        own = [note for note in self.notes if note[:2] == OWN_NOTE]
        self.repaired = bool(own)
        lost = [Load(*pair, _LOST, PF_W) for note in own for pair in notes.read_pairs(note.data)]
        self.truncated = self.size < self.full_size or bool(lost)
        self.loads = sorted([*self.dumped, *lost])
        self._starts = [load.start for load in self.loads]
        self.threads: list[ThreadStatus] = list(filter(None, map(notes.read_thread, self.notes)))
        self.pid, self.command = notes.read_process(self._note(NoteType.PRPSINFO))
        patches = next((note.data for note in self.notes if note[:2] == PATCHES_NOTE), b"")
        listings = (self._note(NoteType.FILE), patches)
        self.files = sorted(each for data in listings for each in notes.read_files(data))
        self._finder = FileFinder(sysroot, os.path.dirname(os.path.abspath(path)))
        self._found: dict[str, str | None] = {}
        self._zeros: list[range] = []
        self.layout = FORMAT_1  # so that a core whose state is damaged can still be repaired
        with contextlib.suppress(AdidbgError):
            if heap := HeapState.open(self):
                self.layout, self._zeros = heap.layout, unwritten_tables(heap.header, heap.layout)
        self.loads = with_all_views(self.layout, self.loads)
        self._starts = [load.start for load in self.loads]
        self._program = program and self._accept(program)

    def __del__(self) -> None:
        with contextlib.suppress(AttributeError):
            self._file.close()

    @property
    def checked(self) -> bool:
        """Whether the process ran under adidbg."""
        return any(map(self._load_at, arch.STATE_ADDRESSES))

    @property
    def signal(self) -> Signal | None:
        """What the first thread was stopped or killed by."""
        number = self.threads[0].signal if self.threads else 0
        details = notes.read_signal(self._note(NoteType.SIGINFO))
        if details and details.number == number:
            return details
        return Signal(number, 0, 0) if number else None

    @cached_property
    def executable(self) -> str | None:
        """The program's path in the process."""
        entry = dict(notes.read_pairs(self._note(NoteType.AUXV))).get(_AT_ENTRY, 0)
        mapping = self.file_at(entry)
        return mapping.path if mapping else None

    @property
    def program(self) -> str | None:
        """This machine's copy of the program."""
        return self._program or (self.find(self.executable) if self.executable else None)

    @cached_property
    def modules(self) -> dict[str, int]:
        """Where each ELF file begins, by its path in the process, with the program first."""
        found: dict[str, int] = {}
        for each in sorted(self.files, key=lambda each: each.path != self.executable):
            if not each.offset and (each.path == self.executable or self._first_page(each.start)):
                found.setdefault(each.path, each.start)
        return found

    def _header_of(self, path: str) -> bytes | None:
        """With large pages, a file's data may start with its first page too."""
        starts = (each.start for each in self.files if each.path == path and not each.offset)
        return next(filter(None, map(self._first_page, starts)), None)

    def file_at(self, address: int) -> MappedFile | None:
        index = bisect_right(self.files, address, key=lambda each: each.start)
        return self.files[index - 1] if index and address < self.files[index - 1].end else None

    def find(self, path: str) -> str | None:
        """This machine's copy of a file that the process had mapped."""
        if path not in self._found:
            dumped = self._header_of(path)
            self._found[path] = self._finder.find(
                path, dumped, lambda place: place.endswith(path) and not path.endswith(DELETED)
            )
        return self._found[path]

    def locate(self, module: LoadedModule) -> str | None:
        """Likewise for a module in the runtime's records, which may have been unloaded since."""
        info = module.info

        def matches(place: str) -> bool:
            status = os.stat(place)
            # Copying a file need not keep its time.
            unchanged = place != module.path or status.st_mtime_ns == info.file_mtime_ns
            return status.st_size == info.file_size and unchanged

        mapping = self.file_at(info.start)
        if mapping and (found := self.find(mapping.path)):
            # A module may have been unloaded, and another have taken its addresses.
            named = Path(mapping.path.removesuffix(DELETED)).name == Path(module.path).name
            if named or mapping.path == self.executable or os.path.getsize(found) == info.file_size:
                return found
        elif mapping and mapping.path in self.modules and mapping.path.startswith(module.path):
            return None
        if self._program and not self.files and os.path.getsize(self._program) == info.file_size:
            return self._program
        return self._finder.find(module.path, None, matches)

    def read(self, address: int, size: int) -> bytes:
        if size > _LARGEST_READ:
            raise MissingMemory(f"{size:,} bytes are too many to read at once", "ask for fewer")
        parts = []
        address &= self._address_mask
        end = address + size
        while address < end:
            parts.append(self._read_some(address, end - address))
            address += len(parts[-1])
        return b"".join(parts)

    def regions(self) -> list[MemoryRegion]:
        """What the core holds, with the pieces of a mapping joined again."""
        regions: list[MemoryRegion] = []
        last = None
        for load in self.loads:
            # A thread's stack may end where a tagged heap starts.
            is_tagged = bool(self.tags and self.tags.covers(load.start))
            kind = (load.flags, self.file_at(load.start), is_tagged)
            if kind == last and regions[-1].end == load.start:
                regions[-1] = regions[-1]._replace(end=load.end)
            else:
                path = kind[1].path if kind[1] else ""
                regions.append(MemoryRegion(load.start, load.end, bool(load.flags & PF_W), path))
            last = kind
        return regions

    def held_end(self, load: Load) -> int:
        """Where the bytes that the file really has of a load end."""
        return min(load.end, load.start + max(0, self.size - load.offset))

    def extents(self, load: Load) -> Iterator[range]:
        """The parts of a load that are not holes in the file."""
        at, shift = load.offset, load.start - load.offset
        while at + shift < load.end:
            try:
                start = os.lseek(self.fd, at, os.SEEK_DATA)
            except OSError:  # there is only a hole left
                return
            at = os.lseek(self.fd, start, os.SEEK_HOLE)
            # gcore does not align its segments in the file.
            first, last = (start + shift) & -MIN_PAGE, (at + shift + MIN_PAGE - 1) & -MIN_PAGE
            if first < load.end:
                yield range(max(first, load.start), min(last, load.end))

    def _note(self, kind: NoteType) -> bytes:
        return next((note.data for note in self.notes if note.is_a(kind)), b"")

    def _load_at(self, address: int) -> Load | None:
        index = bisect_right(self._starts, address)
        return self.loads[index - 1] if index and address < self.loads[index - 1].end else None

    def _first_page(self, address: int) -> bytes | None:
        load = self._load_at(address)
        page = os.pread(self.fd, MIN_PAGE, load.part(address, load.end).offset) if load else b""
        return page if len(page) == MIN_PAGE and page.startswith(ELF_MAGIC) else None

    def _accept(self, program: str) -> str:
        require_file(program)
        page = first_page_of(program) or b""
        recorded = self.executable
        fix = f"name the build of {recorded or 'the program'} that made it, or leave it out"
        if not page.startswith(ELF_MAGIC):
            raise AdidbgError(f"{program} is not an ELF program", fix)
        dumped = self._header_of(recorded) if recorded else None
        if dumped and not same_build(dumped, page):
            wanted = build_id(dumped)
            detail = f", whose build id is {wanted.hex()}" if wanted else ""
            raise AdidbgError(f"{program} is not the program of {self.path}{detail}", fix)
        program = os.path.abspath(program)
        if recorded:
            self._found[recorded] = program
        return program

    def _read_some(self, address: int, size: int) -> bytes:
        """At least one byte."""
        if load := self._load_at(address):
            offset = load.offset + address - load.start
            if data := os.pread(self.fd, min(size, load.end - address), offset):
                return data
            raise LostMemory(
                f"the core is truncated, and has lost the memory at {address:#x}",
                "get a whole core: raise `ulimit -c`, or copy it again",
            )
        following = bisect_right(self._starts, address)
        if following < len(self.loads):
            size = min(size, self._starts[following] - address)
        for zeros in self._zeros:
            if address in zeros:
                return bytes(min(size, zeros.stop - address))
        # A mapped file's pages are left out only while they are unchanged.
        mapping = self.file_at(address)
        if mapping and (path := self.find(mapping.path)):
            with contextlib.suppress(OSError), open(path, "rb") as file:
                file.seek(mapping.offset + address - mapping.start)
                if data := file.read(min(size, mapping.end - address)):
                    return data
        raise MissingMemory(f"the core has no memory at {address:#x}", "check the address")
