"""Debug information. Its readers leave out what they cannot tell, and never raise."""

from harness import compiled, damaged, fuzz, instrumented, sections

with instrumented("adidbg.elf"):
    from adidbg.elf.image import Image
    from adidbg.elf.lines import row_addresses
    from adidbg.elf.symbolize import Symbolizer
    from adidbg.elf.variables import Variables

SAMPLES = [compiled("-O2", "-rdynamic", f"-gdwarf-{version}") for version in (4, 5)]
AREAS = [sections(sample, ".debug", ".symtab", ".shstrtab") for sample in SAMPLES]
SYMBOLS = {symbol.name: symbol.address for symbol in Image.load(str(SAMPLES[0])).exports}


def test(data: bytes) -> None:
    which = len(data) % len(SAMPLES)
    with damaged(SAMPLES[which], data, AREAS[which]) as path:
        row_addresses(path)
        symbolizer, variables = Symbolizer(), Variables(path)
        for address in range(SYMBOLS["main"], SYMBOLS["main"] + 160, 32):
            assert symbolizer.frames(path, address)
        variables.global_at(SYMBOLS["kept"])
        variables.record_named("Node", SYMBOLS["main"])


fuzz(test)
