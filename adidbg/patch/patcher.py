"""Scans a module's functions and makes their stubs, taking both from the cache where it can."""

import marshal
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import Final, NamedTuple

from adidbg.arch.x86_64.decode import Listing
from adidbg.patch.body import Function
from adidbg.patch.context import Context, FunctionTask, context_of
from adidbg.patch.function_cache import FunctionCache
from adidbg.patch.generate import generate
from adidbg.patch.islands import reach_of
from adidbg.patch.piece import WITHOUT_REFERENCES, PlacedPiece
from adidbg.patch.scan import (
    FIRST_SYMBOL,
    SYMBOL_SPACING,
    Scan,
    fixed_prefix,
    relocation_targets,
    scan_code,
)
from adidbg.patch.text import Text
from adidbg.patch.variant import Variant

_KEPT_INSTRUCTIONS: Final = 800_000  # in each process, at about 70 bytes each


class Batch(NamedTuple):
    """Functions whose stubs may share jump islands."""

    variant: Variant
    tasks: list[FunctionTask]  # in order of address
    lines: Sequence[int] | None  # the line-table addresses among them, in order; None for copies
    overwritten: Mapping[int, int]  # by the address of a callee, as `overwritten_first`


class _Input:
    def __init__(self, function: int, scan: Scan, targets: list[int], context: Context) -> None:
        self.function = function  # index
        self.scan = scan
        self.targets = targets
        self.context = context


def _key(*values: object) -> bytes:
    return blake2b(marshal.dumps(values, WITHOUT_REFERENCES), digest_size=16).digest()  # type: ignore[arg-type]


class Patcher:
    def __init__(self, text: Text, cache: FunctionCache | None) -> None:
        self.text = text
        self.cache = cache
        self._scans: dict[int, tuple[Scan, list[int]]] = {}
        self._listings: dict[int, Listing] = {}
        self._kept = 0

    def scan(self, index: int) -> tuple[Scan, list[int]]:
        """With the offsets that its relocations lead to."""
        found = self._scans.get(index)
        if found is None:
            found = self._scans[index] = self._find_scan(index)
        return found

    def pieces(self, batch: Batch) -> list[PlacedPiece]:
        """A function has a piece to itself, unless it needs its neighbours' jump islands."""
        inputs = []
        for task in batch.tasks:
            if self.text.function(task.function).signal_frame:
                continue
            scan, targets = self.scan(task.function)
            context = context_of(self.text, task, scan, targets, batch.overwritten, batch.lines)
            inputs.append(_Input(task.function, scan, targets, context))
        alone = [self._piece(batch.variant, [each]) for each in inputs]
        needy = [at for at, (_, lacks_islands) in enumerate(alone) if lacks_islands]
        pieces = [piece for piece, _ in alone]
        for first, end in reversed(self._groups(inputs, needy)):
            pieces[first:end] = [self._piece(batch.variant, inputs[first:end])[0]]
        for each in inputs:
            self.forget(each.function)
        return pieces

    def forget(self, index: int) -> None:
        """Frees what `scan` has kept."""
        self._scans.pop(index, None)
        if listing := self._listings.pop(index, None):
            self._kept -= len(listing.ops)

    def _find_scan(self, index: int) -> tuple[Scan, list[int]]:
        code = self.text.code_of(index)
        key = b""
        if self.cache:
            key = _key(len(code), self.text.function(index).program, fixed_prefix(code))
            for value in self.cache.get(key):
                scan = Scan(*marshal.loads(value))
                targets = relocation_targets(scan, code)
                if targets is not None:
                    return scan, targets
        scan, listing, found = scan_code(code)
        if self._kept < _KEPT_INSTRUCTIONS:
            self._kept += len(listing.ops)
            self._listings[index] = listing
        if self.cache:
            self.cache.add(key, marshal.dumps(tuple(scan), WITHOUT_REFERENCES))
        return scan, found

    def _groups(self, inputs: list[_Input], needy: list[int]) -> list[tuple[int, int]]:
        """The bounds of each series of inputs within a short jump of those that are needy."""
        if not needy:
            return []
        starts = [self.text.starts[each.function] for each in inputs]
        ends = [self.text.gap_after(each.function).stop for each in inputs]
        groups: list[tuple[int, int]] = []
        for at in needy:
            first = bisect_right(ends, reach_of(starts[at]).start)
            end = bisect_left(starts, reach_of(ends[at]).stop)
            if groups and first < groups[-1][1]:
                first = groups.pop()[0]
            if end - first > 1:
                groups.append((first, end))
        return groups

    def _piece(self, variant: Variant, inputs: list[_Input]) -> tuple[PlacedPiece, bool]:
        """And whether it lacks jump islands, which is the first byte of its value in the cache."""
        start = self.text.starts[inputs[0].function]
        origins = [self.text.starts[each.function] - start for each in inputs]
        key, values = b"", []
        if self.cache:
            parts = [(each.scan.digest, tuple(each.context)) for each in inputs]
            key = _key(variant.name, origins, parts)
            values = self.cache.get(key)
        if values:
            value = values[0]
        else:
            piece = generate(variant, self._functions(inputs, origins))
            value = bytes((piece.lacks_islands,)) + piece.to_bytes()
            if self.cache:
                self.cache.add(key, value)
        targets: list[int] = []
        for each in inputs:
            origin = self.text.starts[each.function]
            targets += [origin + target for target in each.targets]
        return PlacedPiece(value[1:], start, targets), bool(value[0])

    def _functions(self, inputs: list[_Input], origins: list[int]) -> list[Function]:
        functions = []
        skipped = 0  # of the numbers that stand for symbols
        for number, each in enumerate(inputs):
            origin = origins[number]
            code = self.text.code_of(each.function)
            listing = self._listings.get(each.function) or scan_code(code)[1]
            if origin:
                listing = _moved(listing, origin, skipped)
            functions.append(Function(code, listing, FIRST_SYMBOL + skipped, each.context))
            skipped += SYMBOL_SPACING * len(each.targets)
        return functions


def _moved(listing: Listing, origin: int, skipped: int) -> Listing:
    targets = {
        at: target + (skipped if target >= FIRST_SYMBOL else origin)
        for at, target in listing.targets.items()
    }
    return Listing([origin + address for address in listing.addresses], listing.ops, targets)
