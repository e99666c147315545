"""Takes back a function's edits when code decoded later turns out to enter it elsewhere."""

from adidbg.abi.layout import offset_of
from adidbg.abi.patch import COLD_SITE, COLD_SIZE, Edit, Site
from adidbg.arch.x86_64.encode import REL32, SHORT_JUMP_SIZE
from adidbg.patch.file import PatchFile


def _island_of(edit: Edit) -> int | None:
    if edit.length != SHORT_JUMP_SIZE:
        return None
    return edit.address + SHORT_JUMP_SIZE + int.from_bytes(edit.new[1:2], "little", signed=True)


def edits_in_the_way(increment: PatchFile, function: range, entry: int | None) -> list[Edit]:
    """None of the function's, if `entry` leads to its copy already. Otherwise all.

    Without `entry`, other code reads the function's bytes. `function` includes its padding.
    """
    jumps = [edit for edit in increment.edits if edit.length != REL32.size]
    own = [edit for edit in jumps if edit.address in function]
    islands = set(map(_island_of, jumps))
    if entry not in islands and any(edit.address == entry for edit in own):
        return []
    borrowers = [
        edit
        for edit in jumps
        if edit.address not in function and (_island_of(edit) or 0) in function
    ]
    calls = [edit for edit in increment.edits if edit.length == REL32.size and entry is None]
    return [*borrowers, *own, *(edit for edit in calls if edit.address in function)]


def checked_sites(increment: PatchFile, function: range) -> int:
    header, data = increment.header, increment.data
    first = header.stubs + header.cold + COLD_SITE + offset_of(Site, "original")
    places = range(first, header.stubs + header.stubs_size, COLD_SIZE)
    sites = {int.from_bytes(data[at : at + 4], "little") for at in places}
    return sum(site in function for site in sites)
