"""gdb's convenience functions, for conditions such as `break f if !$adi_valid(p)`."""

from collections.abc import Callable

import gdb

from adidbg.commands.context import Context
from adidbg.heap.diagnose import Finding, check_pointer
from adidbg.hosts.gdb.host import address_of
from adidbg.hosts.gdb.output import describe
from adidbg.model import Verdict


class _ConvenienceFunction(gdb.Function):
    def __init__(self, name: str, usage: str, text: str, answer: Callable[..., int]) -> None:
        self._usage = f"${name}({usage})"
        self.__doc__ = f"{text}\nUsage: {self._usage}"
        super().__init__(name)
        self._answer = answer

    def invoke(self, *values: gdb.Value) -> int:
        try:
            numbers = [address_of(value) for value in values]
            if 1 <= len(numbers) <= 1 + self._usage.count(",") and None not in numbers:
                return self._answer(*numbers)
        except Exception as error:
            raise gdb.GdbError(describe(error)) from None
        raise gdb.GdbError(f"those arguments do not fit; the form is {self._usage}")


def register(context: Context) -> None:
    def find(address: int, size: int) -> Finding | None:
        heap = context.heap()
        if not heap.layout.in_heap(address):
            return None
        return check_pointer(heap.layout, address, max(size, 1), heap.blocks_around(address))

    def tag(address: int) -> int:
        heap = context.find_heap()
        return (heap.layout.version_of(address) if heap else None) or 0

    def valid(address: int, size: int = 1) -> int:
        finding = find(address, size)
        return int(finding is None or finding.verdict is Verdict.VALID)

    def size(address: int) -> int:
        found = find(address, 1)
        return found.block.size if found and found.block and found.verdict is Verdict.VALID else 0

    _ConvenienceFunction(
        "adi_tag", "POINTER", "The pointer's version, or 0 outside the tagged heap.", tag
    )
    _ConvenienceFunction(
        "adi_valid",
        "POINTER[, SIZE]",
        "0 if using SIZE bytes at the pointer would be a heap error, and otherwise 1.",
        valid,
    )
    _ConvenienceFunction(
        "adi_size", "POINTER", "The size of the live block that it is valid for, or 0.", size
    )
