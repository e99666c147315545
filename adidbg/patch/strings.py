"""Finds the bodies of the C library's string functions in x86-64 code."""

from collections.abc import Sequence
from typing import NamedTuple

from adidbg.abi.patch import Interceptor
from adidbg.patch.interceptors import STRING_FUNCTIONS, is_string_wanted, public_symbols
from adidbg.patch.survey import Summary
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks


class ResolverChoice(NamedTuple):
    """A resolver's `lea` of one body of a string function."""

    field: int  # the address of its displacement
    body: int
    interceptor: Interceptor


class StringFunctions:
    """Functions are given by index."""

    def __init__(self) -> None:
        self.selections: list[ResolverChoice] = []
        self.exempt: set[int] = set()  # they over-read on purpose, or only select
        self.unknown: set[int] = set()  # as exempt, but nothing checks their ranges


def find_string_functions(
    text: Text, summaries: Sequence[Summary], checks: Checks
) -> StringFunctions:
    """The bodies that libc's IFUNC resolvers choose among."""
    found, resolvers = _selected(text, checks)
    found.exempt |= _private_parts(text, summaries, found.exempt) | resolvers
    found.unknown |= _private_parts(text, summaries, found.unknown)
    found.unknown -= found.exempt
    return found


def string_bodies(text: Text) -> dict[range, Interceptor | None]:
    """The code from each body's entry on, and its interceptor. Needs no survey."""
    found, _ = _selected(text, Checks.ALL)
    entries: dict[int, Interceptor | None] = {text.starts[at]: None for at in found.unknown}
    # memcpy has memmove's bodies, so overlaps there must pass.
    selections = sorted(found.selections, key=lambda each: each.interceptor is Interceptor.MEMMOVE)
    entries |= {selection.body: selection.interceptor for selection in selections}
    return {
        range(entry, text.ends[index]): interceptor
        for entry, interceptor in entries.items()
        if (index := text.function_at(entry)) is not None
    }


def _selected(text: Text, checks: Checks) -> tuple[StringFunctions, set[int]]:
    names: dict[int, list[str]] = {address: [] for address in text.image.resolvers()}
    for symbol in public_symbols(text.image):
        if symbol.indirect:
            name = symbol.name.removeprefix("__").removesuffix("_chk")
            names.setdefault(symbol.address, []).append(name)
    found = StringFunctions()
    resolvers = set()
    for address, aliases in names.items():
        interceptor = max(
            (STRING_FUNCTIONS[name] for name in aliases if name in STRING_FUNCTIONS), default=None
        )
        resolver = text.function_at(address)
        if resolver is None or (aliases and interceptor is None):
            continue
        resolvers.add(resolver)
        listing = text.listing(address, text.ends[resolver])
        for index, target in listing.targets.items():
            body = text.function_at(target)
            if body is None or not listing.ops[index].takes_address:
                continue
            (found.unknown if interceptor is None else found.exempt).add(body)
            if interceptor and is_string_wanted(interceptor, checks):
                place = listing.addresses[index] + listing.ops[index].rip_field
                found.selections.append(ResolverChoice(place, target, interceptor))
    return found, resolvers


def _private_parts(text: Text, summaries: Sequence[Summary], bodies: set[int]) -> set[int]:
    """The functions that nothing but these bodies leads to."""
    parts = set(bodies)
    public = {symbol.address for symbol in text.image.exports}
    for summary in summaries:
        public.update(summary.calls)
    pending = list(bodies)
    while pending:
        for target in summaries[pending.pop()].jumps:
            index = text.function_at(target)
            if index is None or index in parts or text.starts[index] in public:
                continue
            if not text.is_plt(target):
                parts.add(index)
                pending.append(index)
    return parts
