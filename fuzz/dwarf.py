"""Debug information. Its readers leave out what they cannot tell, and never raise."""

from harness import compiled, damaged, fuzz, instrumented, sections

with instrumented("adidbg.elf"):
    from adidbg import arch
    from adidbg.elf.dwarf.locations import FrameContext
    from adidbg.elf.elffile import ElfFile
    from adidbg.elf.lines import row_addresses
    from adidbg.elf.symbolize import Symbolizer
    from adidbg.elf.variables import Variables

SAMPLES = [compiled("-O2", "-rdynamic", f"-gdwarf-{version}") for version in (4, 5)]
SAMPLES += [compiled("-O2", "-rdynamic", "-gdwarf-5", compiler="clang++")]
AREAS = [sections(sample, ".debug", ".symtab", ".shstrtab") for sample in SAMPLES]
SYMBOLS = [{s.name: s.address for s in ElfFile.load(str(each)).exports} for each in SAMPLES]
REGISTERS = dict.fromkeys(arch.REGISTERS, 1 << 20)
FACTS = ("size", "scoped_name", "stated_alignment", "encoding", "virtual_bases", "arguments")
FACTS += ("enumerators", "has_destructor")


def test(data: bytes) -> None:
    which = len(data) % len(SAMPLES)
    with damaged(SAMPLES[which], data, AREAS[which]) as path:
        row_addresses(path)
        symbolizer, variables = Symbolizer(), Variables(path)
        main, types = SYMBOLS[which]["main"], []
        for address in range(main, main + 224, 32):
            assert symbolizer.frames(path, address)
            variables.class_of(address)
            types += [each.result for each in variables.calls(address)]
            types += [
                each.type for each in variables.locals(FrameContext(address, REGISTERS, 0)) or ()
            ]
        if found := variables.global_at(SYMBOLS[which]["kept"]):
            types.append(found.type)
        for kind in filter(None, (*types, variables.definition("Node", "Node"))):
            for each in (kind, kind.target or kind, *(member.type for member in kind.members)):
                for fact in FACTS:
                    getattr(each, fact)


fuzz(test)
