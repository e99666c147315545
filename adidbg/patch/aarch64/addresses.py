"""Follows the addresses that a function computes from the pc, through registers, to their uses."""

from collections.abc import Iterator
from typing import Final, NamedTuple

from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.access import Extent, access_of
from adidbg.arch.aarch64.encode import ZERO
from adidbg.patch.aarch64.instructions import Instructions

_LAST_ARGUMENT, _LAST_TEMPORARY = 7, 18
_MOST_ADDITIONS: Final = 2  # to a page: for a group of variables, and for one of them


class Use(NamedTuple):
    at: int
    address: int
    is_access: bool  # otherwise the address itself is stored, passed on or computed with


class _Value(NamedTuple):
    at: int  # the register has it before this instruction
    register: int
    address: int
    additions: int  # 0 for a page


def uses_of_addresses(instructions: Instructions, function: range) -> Iterator[Use]:
    """On any path, and perhaps on some that cannot be taken."""
    words = instructions.words
    cases = [at + 1 for at in function if decode.ends_flow(words[at])]
    pending = [
        _Value(
            at + 1,
            decode.destination(word),
            decode.computed_address(word, instructions.address(at)),
            decode.is_adr(word),
        )
        for at in function
        if decode.is_adrp(word := words[at]) or decode.is_adr(word)
    ]
    seen: set[_Value] = set()
    while pending:
        value = pending.pop()
        at, register, address, additions = value
        if at not in function or value in seen:
            continue
        seen.add(value)
        word = words[at]
        is_operand = decode.first_operand(word) == register
        number, access = decode.added_number(word), access_of(word)
        if is_operand and number is not None and additions < _MOST_ADDITIONS:
            pending.append(
                _Value(at + 1, decode.destination(word), address + number, additions + 1)
            )
        elif decode.moved_register(word) == register:
            pending.append(_Value(at + 1, decode.destination(word), address, additions))
        elif is_operand and access and access.extent is Extent.FIXED and access.indexed_by == ZERO:
            yield Use(at, address + access.offset, True)
        elif (additions or is_operand) and _may_read(word, register):
            yield Use(at, address, False)
        if not (decode.overwrites(word, register) or _is_lost_in_call(instructions, at, register)):
            following = cases if decode.is_indirect_jump(word) else instructions.successors(at)
            pending += (value._replace(at=each) for each in following)


def _is_lost_in_call(instructions: Instructions, at: int, register: int) -> bool:
    """A compiler that has seen the callee may count on any register that it spares."""
    if register > _LAST_TEMPORARY or not decode.is_call(instructions.words[at]):
        return False
    callee = instructions.branch_target(at)
    return callee is None or instructions.plt_slot(callee) is not None


def _may_read(word: int, register: int) -> bool:
    if decode.is_return(word):
        return register == 0
    if decode.is_call(word) or decode.is_jump(word) or decode.is_indirect_jump(word):
        return register <= _LAST_ARGUMENT
    return register in decode.sources(word)
