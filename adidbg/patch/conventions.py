"""What callers and callees expect of r10, r11, the flags and the red zone.

The ABI says that a call destroys them, but gcc's -fipa-ra keeps values in registers that it knows
a callee leaves alone, and assembly has conventions of its own. Both need a callee that never makes
an ABI call: one through the PLT or a pointer, after which nobody knows what is left.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache

from adidbg.abi.patch import RED_ZONE
from adidbg.arch.x86_64.registers import FLAGS
from adidbg.patch.liveness import ABI_CALLEE, NEGOTIABLE, SPARE, Callee, Convention
from adidbg.patch.stubs import SPILL_SLOTS
from adidbg.patch.survey import Summary
from adidbg.patch.text import LABELLED, POINTED, Text

_LARGEST_FAMILY = 8  # more fellows than this are not analysed together


class Conventions:
    def __init__(self, text: Text, functions: Sequence[Summary], gaps: Sequence[Summary]) -> None:
        self._text = text
        self._functions = functions
        self._called = set().union(*(summary.calls for summary in (*functions, *gaps)))
        targets = self._called.union(*(each.jumps + each.cases for each in (*functions, *gaps)))
        self._plt = set(filter(text.is_plt, targets))
        self._owners = {  # the function that each other target lies in
            target: index
            for target in targets - self._plt
            if (index := text.function_at(target)) is not None
        }
        self._callees = [tuple(self._functions_at(f.calls + f.jumps)) for f in functions]
        self._callers: list[list[int]] = [[] for _ in functions]
        for caller, callees in enumerate(self._callees):
            for callee in callees:
                self._callers[callee].append(caller)
        self._families = self._find_families()
        self._clobbers = self._find_clobberers()
        self._takes = self._find_takes()
        self._kept = self._find_kept(gaps)
        self._known = self._describe_callees()
        self._in_leaf = self._find_leaf_parts()
        self._crowds_red_zone_free: dict[int, bool] = {}  # by first member

    def of(self, index: int) -> Convention:
        family = self._families[index]
        if len(family) > _LARGEST_FAMILY:
            return self._in_crowd(index)
        members = [self._functions[member] for member in family]
        kept = mentioned = 0
        known, callees = self._known, {}
        rejoins: set[int] = set()
        for member, summary in zip(family, members, strict=True):
            kept |= self._kept[member]
            mentioned |= summary.mentioned
            for target in summary.jumps:
                if self._text.function_at(target) in family:
                    rejoins.add(target)
            for target in summary.calls + summary.jumps:
                if target in known:
                    callees[target] = known[target]
        fellows = tuple([member for member in family if member != index])
        red_zone_free = not self._in_leaf[index] and _leaves_spill_slots_free(members)
        return Convention(kept, mentioned, red_zone_free, fellows, callees, frozenset(rejoins))

    def _in_crowd(self, index: int) -> Convention:
        """Everything is live wherever it leaves, but for a call."""
        summary, family = self._functions[index], self._families[index]
        called = set(summary.calls).difference(summary.jumps)
        callees = {target: self._known[target] for target in called if target in self._known}
        if family[0] not in self._crowds_red_zone_free:
            members = [self._functions[member] for member in family]
            self._crowds_red_zone_free[family[0]] = _leaves_spill_slots_free(members)
        free = not self._in_leaf[index] and self._crowds_red_zone_free[family[0]]
        return Convention(NEGOTIABLE, SPARE, free, (), callees, frozenset())

    def _describe_callees(self) -> dict[int, Callee]:
        shared = cache(Callee)
        return dict.fromkeys(self._plt, ABI_CALLEE) | {
            target: shared(self._takes[index], bool(self._clobbers[index]))
            for target, index in self._owners.items()
            if self._text.functions[index].start == target and self._functions[index].clean
        }

    def _functions_at(self, targets: Iterable[int]) -> set[int]:
        return {self._owners[target] for target in targets if target in self._owners}

    def _find_families(self) -> list[list[int]]:
        """A jump is a tail call if it leads to a start that is also called or pointed to."""
        families = [[index] for index in range(len(self._functions))]
        for index, summary in enumerate(self._functions):
            for target in summary.jumps + summary.cases:
                other = self._owners.get(target)
                if other is None or families[other] is families[index]:
                    continue
                is_start = target == self._text.functions[other].start
                if (
                    is_start
                    and target not in summary.cases
                    and (
                        target in self._called or self._text.marks_at(target) & (POINTED | LABELLED)
                    )
                ):
                    continue
                small, large = sorted((families[index], families[other]), key=len)
                large += small
                for member in small:
                    families[member] = large
        return families

    def _find_leaf_parts(self) -> list[int]:
        """Marks the fellows that may use the red zone whatever calls their family makes.

        A function that only tail calls lead to is a fellow of its callers, but has its own frame.
        """
        text, families = self._text, self._families
        marks = [0] * len(families)
        fellows: list[Iterable[int]] = [()] * len(families)
        for index, summary in enumerate(self._functions):
            if len(families[index]) > 1:
                reached = self._functions_at(summary.jumps + summary.cases)
                fellows[index] = [other for other in reached if families[other] is families[index]]
                if summary.copies_rsp and summary.call_count <= 1:
                    marks[index] = int(not text.unwind.starts_in_frame(text.functions[index]))
        return _spread(marks, fellows, lambda _fellow: 1)

    def _find_clobberers(self) -> list[int]:
        masks = [
            int(f.clean and (f.makes_abi_call or not self._plt.isdisjoint(f.calls + f.jumps)))
            for f in self._functions
        ]
        return _spread(masks, self._callers, lambda _caller: 1)

    def _find_takes(self) -> list[int]:
        """A function that does not use a register may still pass it on to one that does."""
        masks = [summary.takes for summary in self._functions]
        return _spread(masks, self._callers, lambda at: SPARE & ~self._functions[at].mentioned)

    def _find_kept(self, gaps: Sequence[Summary]) -> list[int]:
        relied_on: defaultdict[int, int] = defaultdict(int)
        for summary in (*self._functions, *gaps):
            for callee in self._functions_at(summary.flag_results):
                relied_on[callee] |= FLAGS
        for summary in gaps:
            for callee in self._functions_at(summary.calls + summary.jumps):
                relied_on[callee] |= SPARE
        for caller, family in enumerate(self._families):
            mentioned = SPARE if len(family) > _LARGEST_FAMILY else 0
            for member in family[:_LARGEST_FAMILY]:
                mentioned |= self._functions[member].mentioned
            for callee in self._callees[caller] if mentioned else ():
                if self._families[callee] is not family:
                    relied_on[callee] |= mentioned
        masks = []
        for index, summary in enumerate(self._functions):
            # One that makes an ABI call keeps a register only by saving it, and so reading it.
            saved = summary.takes & SPARE if summary.takes and self._is_entry(index) else 0
            masks.append(relied_on[index] & (FLAGS | saved if self._clobbers[index] else -1))
        return _spread(masks, self._callees, lambda at: 0 if self._clobbers[at] else NEGOTIABLE)

    def _is_entry(self, index: int) -> bool:
        start = self._text.functions[index].start
        return any(start in self._functions[caller].calls for caller in self._callers[index])


def _spread(
    masks: list[int], edges: Sequence[Iterable[int]], accepts: Callable[[int], int]
) -> list[int]:
    """Lets bits flow along the edges, into each function as far as it accepts them."""
    pending = [index for index, mask in enumerate(masks) if mask]
    while pending:
        source = pending.pop()
        for index in edges[source]:
            if gained := masks[source] & ~masks[index] & accepts(index):
                masks[index] |= gained
                pending.append(index)
    return masks


def _leaves_spill_slots_free(members: Sequence[Summary]) -> bool:
    """A call would overwrite the red zone. A leaf can reach it only from rsp, or a copy of rsp.

    One call proves nothing: -pg and -fsplit-stack put one at the start of a leaf.
    """
    if any(not m.clean or m.stack_reach > RED_ZONE - 8 * SPILL_SLOTS for m in members):
        return False
    return sum(m.call_count for m in members) > 1 or not any(m.copies_rsp for m in members)
