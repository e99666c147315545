"""The functions that the runtime takes over, and what a module's symbols say about its heap."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from adidbg.abi.patch import Routine, Trait
from adidbg.elf.image import Image
from adidbg.patch.survey import Summary
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks

_LIBC = "libc.so.6"
_CXX_LIBRARIES = ("libstdc++.so", "libc++.so", "libc++abi.so")
_BAD_ALLOC_TYPE_NAME = b"\0St9bad_alloc\0"

MALLOC_FAMILY = {routine.name.lower(): routine for routine in Routine if routine < Routine.NEW}
_NEW = re.compile(r"_Zn([wa])m(St11align_val_t)?(RKSt9nothrow_t)?")
_DELETE = re.compile(r"_Zd([la])Pvm?(St11align_val_t)?(RKSt9nothrow_t)?")
_OPERATOR_PREFIXES = (b"_Znw", b"_Zna", b"_Zdl", b"_Zda")

_STRINGS = {routine.name.lower(): routine for routine in Routine if routine >= Routine.MEMCPY} | {
    "memmove": Routine.MEMCPY,
    "mempcpy": Routine.MEMCPY,
    "bcmp": Routine.MEMCMP,
    "memcmpeq": Routine.MEMCMP,
    "index": Routine.STRCHR,
    "strchrnul": Routine.STRCHR,
    "rindex": Routine.STRRCHR,
    "strcasecmp_l": Routine.STRCASECMP,
    "strncasecmp_l": Routine.STRNCASECMP,
    "stpcpy": Routine.STRCPY,
    "stpncpy": Routine.STRNCPY,
    "strpbrk": Routine.STRCSPN,
    "wcpcpy": Routine.WCSCPY,
    "wcpncpy": Routine.WCSNCPY,
}
_WRITERS = ("CPY", "SET", "CAT")


@dataclass(frozen=True)
class Selection:
    """A resolver's `lea` of one body of a string routine."""

    field: int  # the address of its displacement
    body: int
    routine: Routine


@dataclass
class StringRoutines:
    """Functions are given by index."""

    selections: list[Selection] = field(default_factory=list)
    exempt: set[int] = field(default_factory=set)  # they over-read on purpose, or only select
    unknown: set[int] = field(default_factory=set)  # as exempt, but nothing checks their ranges


def is_libc(image: Image) -> bool:
    return image.soname == _LIBC


def entries_to_take(image: Image) -> dict[int, Routine]:
    """By address. Of two routines that share one, the first in Routine's order serves both."""
    found = []
    if is_libc(image):
        found = [
            (MALLOC_FAMILY[s.name], s.address) for s in image.exports if s.name in MALLOC_FAMILY
        ]
    elif image.soname.startswith(_CXX_LIBRARIES):
        found = _operators(image)
    return {address: routine for routine, address in sorted(found, reverse=True)}


def traits_of(image: Image, taken: set[int] | None) -> Trait:
    """`taken` has the entries that were replaced, and is None if that was not tried."""
    wanted = entries_to_take(image)
    if is_libc(image):
        return Trait.LIBC if wanted and taken == wanted.keys() else Trait(0)
    traits = Trait(0)
    if any(symbol.name == "malloc" for symbol in image.exports):
        traits |= Trait.OWN_MALLOC
    if image.soname.startswith(_CXX_LIBRARIES):
        # Pairs can be compared only if every operator tells the runtime which one it is.
        folded = any(wanted[address] != routine for routine, address in _operators(image))
        own = taken is not None and (folded or taken != wanted.keys())
    else:
        symbols = (*image.exports, *image.static_symbols(_OPERATOR_PREFIXES))
        own = any(_operator(symbol.name) for symbol in symbols)
        own = own or image.has_constant(_BAD_ALLOC_TYPE_NAME)
    return traits | Trait.OWN_OPERATORS if own else traits


def _operators(image: Image) -> list[tuple[Routine, int]]:
    return [(routine, s.address) for s in image.exports if (routine := _operator(s.name))]


def _operator(name: str) -> Routine | None:
    if match := _NEW.fullmatch(name):
        array = match[1] == "a"
        if match[2]:
            return Routine.NEW_ARRAY_ALIGNED if array else Routine.NEW_ALIGNED
        return Routine.NEW_ARRAY if array else Routine.NEW
    if match := _DELETE.fullmatch(name):
        return Routine.DELETE_ARRAY if match[1] == "a" else Routine.DELETE
    return None


def find_string_routines(
    text: Text, summaries: Sequence[Summary], checks: Checks
) -> StringRoutines:
    """The bodies that libc's IFUNC resolvers choose among."""
    names: dict[int, list[str]] = {address: [] for address in text.image.resolvers()}
    for symbol in text.image.exports:
        if symbol.indirect:
            name = symbol.name.removeprefix("__").removesuffix("_chk")
            names.setdefault(symbol.address, []).append(name)
    found = StringRoutines()
    resolvers = set()
    for address, aliases in names.items():
        routine = next((_STRINGS[name] for name in aliases if name in _STRINGS), None)
        resolver = text.function_at(address)
        if resolver is None or (aliases and routine is None):
            continue
        resolvers.add(resolver)
        listing = text.listing(address, text.functions[resolver].end)
        for index, target in listing.targets.items():
            body = text.function_at(target)
            if body is None or not listing.ops[index].takes_address:
                continue
            (found.unknown if routine is None else found.exempt).add(body)
            if routine and (checks is Checks.ALL or routine.name.endswith(_WRITERS)):
                place = listing.addresses[index] + listing.ops[index].rip_field
                found.selections.append(Selection(place, target, routine))
    found.exempt |= _private_parts(text, summaries, found.exempt) | resolvers
    found.unknown |= _private_parts(text, summaries, found.unknown)
    found.unknown -= found.exempt
    return found


def _private_parts(text: Text, summaries: Sequence[Summary], bodies: set[int]) -> set[int]:
    """The functions that nothing but these bodies leads to."""
    parts = set(bodies)
    public = {symbol.address for symbol in text.image.exports}
    for summary in summaries:
        public |= summary.calls
    pending = list(bodies)
    while pending:
        for target in summaries[pending.pop()].jumps:
            index = text.function_at(target)
            if index is None or index in parts or text.functions[index].start in public:
                continue
            if not text.is_plt(target):
                parts.add(index)
                pending.append(index)
    return parts
