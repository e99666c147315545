"""Finds the functions that leave the far end of the red zone free for spilled registers.

A function is judged together with its family: the parts, such as a cold one, that share its frame.
"""

from collections.abc import Mapping, Sequence
from typing import Final

from adidbg.abi.patch import RED_ZONE
from adidbg.patch.stubs import SPILL_SLOTS
from adidbg.patch.survey import Summary
from adidbg.patch.text import LABELLED, POINTED, Text

_ABOVE_SLOTS: Final = RED_ZONE - 8 * SPILL_SLOTS

_Families = dict[int, list[int]]


def with_free_spill_slots(
    text: Text, functions: Mapping[int, Summary], called: set[int], is_whole_module: bool
) -> set[int]:
    """Functions are by index, and have their cold parts among them. `called` has addresses."""
    families = _find_families(text, functions, called)
    free: set[int] = set()
    for index, family in families.items():
        if index != family[0] or not _leaves_slots_free([functions[member] for member in family]):
            continue
        # A family with no known way in may be a part of one that has not been decoded.
        if is_whole_module or (
            any(_starts_function(text, at, functions[at], called) for at in family)
            and not _may_be_part_of_leaf(text, functions, family, called)
        ):
            free.update(family)
    return free - _leaf_parts(text, functions, families)


def _leaves_slots_free(members: Sequence[Summary]) -> bool:
    if any(not member.clean or member.stack.reach > _ABOVE_SLOTS for member in members):
        return False
    stacks = [member.stack for member in members]
    has_frame_pointer = any(stack.frame_size is not None for stack in stacks)
    frame_reach = max(stack.frame_reach for stack in stacks) if has_frame_pointer else 0
    # A call would overwrite the red zone, so a compiler puts no object there in a function that
    # makes one. One call proves nothing: -pg and -fsplit-stack put one at the start of a leaf.
    if sum(member.call_count for member in members) > 1:
        return frame_reach <= _ABOVE_SLOTS + max(stack.frame_size or 0 for stack in stacks)
    return frame_reach <= _ABOVE_SLOTS and not any(
        stack.copies_rsp or (has_frame_pointer and stack.copies_rbp) for stack in stacks
    )


def _may_be_part_of_leaf(
    text: Text, functions: Mapping[int, Summary], family: list[int], called: set[int]
) -> bool:
    """With basic-block sections, only a table leads to some parts, which are patched apart."""
    if sum([functions[index].call_count for index in family]) > 1:
        return False
    for index in family:
        summary = functions[index]
        if summary.switches and not text.is_marked(text.extent(index)[1:]):
            return True
        for target, other in _targets(text, summary.jumps):
            if other not in functions and target not in called:
                return True
    return False


def _is_entry(text: Text, start: int, called: set[int]) -> bool:
    return start in called or bool(text.marks_at(start) & (POINTED | LABELLED))


def _starts_function(text: Text, index: int, summary: Summary, called: set[int]) -> bool:
    """One whose callers are not decoded yet is known by the frame that it makes for its calls."""
    return _is_entry(text, text.starts[index], called) or (
        summary.call_count > 1 and not text.unwind.starts_in_frame(text.function(index))
    )


def _targets(text: Text, addresses: tuple[int, ...]) -> list[tuple[int, int]]:
    """Each address that lies in a function, with that function."""
    found = []
    for address in addresses:
        index = text.function_at(address)
        if index is not None and not text.is_plt(address):
            found.append((address, index))
    return found


def _find_families(text: Text, functions: Mapping[int, Summary], called: set[int]) -> _Families:
    """A jump is a tail call if it leads to a start that is also called or pointed to."""
    families = {index: [index] for index in functions}
    for index, summary in functions.items():
        for target, other in _targets(text, summary.jumps + summary.cases):
            is_tail_call = (
                target == text.starts[other]
                and target not in summary.cases
                and _is_entry(text, target, called)
            )
            if is_tail_call or other not in families or families[other] is families[index]:
                continue
            small, large = sorted((families[index], families[other]), key=len)
            large += small
            for member in small:
                families[member] = large
    return families


def _leaf_parts(text: Text, functions: Mapping[int, Summary], families: _Families) -> set[int]:
    """The parts that may use the red zone whatever calls their family makes.

    A function that only tail calls lead to is of its callers' family, but has its own frame.
    """
    pending = [
        index
        for index, summary in functions.items()
        if len(families[index]) > 1
        and (summary.stack.copies_rsp or summary.stack.frame_size is not None)
        and not _leaves_slots_free([summary])
        and not text.unwind.starts_in_frame(text.function(index))
        and summary.call_count <= 1
    ]
    found = set(pending)
    while pending:
        index = pending.pop()
        for _, other in _targets(text, functions[index].jumps + functions[index].cases):
            if families.get(other) is families[index] and other not in found:
                found.add(other)
                pending.append(other)
    return found
