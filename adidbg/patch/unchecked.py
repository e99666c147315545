"""Says why some of a module has no checks."""

from adidbg.elf.elffile import ElfFile

_GO_SECTIONS = (".go.buildinfo", ".gopclntab", ".note.go.buildid")


def is_go(image: ElfFile) -> bool:
    """Go's code runs on stacks that have no room for the runtime, and that its collector walks."""
    return any(image.loaded_section(name) is not None for name in _GO_SECTIONS)


def coverage_note(image: ElfFile, sites: int, unhooked: int) -> str:
    """`sites` are those outside the proven code."""
    if sites and is_go(image):
        return "its Go code runs on stacks too small for checks; only its C code has them"
    notes = []
    if sites:
        notes.append(
            f"about {sites:,} of its access sites are in code that has no unwind tables;"
            " build that with -fasynchronous-unwind-tables, or keep its symbols"
        )
    if unhooked > 0:
        notes.append(
            f"{unhooked} of its system calls cannot be hooked, and a child forked by one would"
            " share its parent's heap"
        )
    return "; ".join(notes)
