"""An ELF file's headers and dynamic tables."""

import contextlib

from harness import compiled, damaged, fuzz, instrumented, sections

with instrumented("adidbg.elf"):
    from adidbg.elf.elffile import ElfFile
    from adidbg.elf.probe import probe_path
    from adidbg.errors import BadElf
from adidbg.elf.needed import needed_libraries

SAMPLE = compiled("-O2", "-shared", "-fPIC", "-Wl,-z,pack-relative-relocs,-soname,sample")
SIZE = SAMPLE.stat().st_size
AREAS = [range(64), range(64, 600), range(SIZE - 2000, SIZE)]
AREAS += sections(SAMPLE, ".dyn", ".gnu.hash", ".rel", ".symtab")


def test(data: bytes) -> None:
    with damaged(SAMPLE, data, AREAS) as path:
        probe_path(path)
        with contextlib.suppress(BadElf):
            image = ElfFile.load(path)
            _ = image.soname, image.code_sections, list(image.static_symbols((b"_Z",)))
            _ = image.has_constant(b"Node"), image.resolvers(), image.bound_slots()
            image.pointers_into(range(image.start, image.end))
        with contextlib.suppress(BadElf):
            needed_libraries(path)


fuzz(test)
