"""The phrases by which programs that read Memcheck's logs, such as CTest, count errors."""

from adidbg.abi.operations import Operation
from adidbg.model import Access, HeapError, Kind, Leak, Use


def _use_headline(use: Use, access: Access) -> str:
    if access.system_call:
        what = "(buf) points to" if use is Use.BUFFER else "(argument) contains"
        return f"Syscall param {access.routine}{what} uninitialised byte(s)"
    if use in (Use.ADDRESS, Use.JUMP):
        return "Use of uninitialised value of size 8"
    return "Conditional jump or move depends on uninitialised value(s)"


def memcheck_headline(event: HeapError | Leak) -> str:
    if isinstance(event, Leak):
        # Each is found as it is found, so the number of records is not known.
        how = "definitely" if event.direct else "indirectly"
        return (
            f"{event.size:,} bytes in {event.blocks:,} blocks are {how} lost in loss record 1 of 1"
        )
    access = event.access
    if event.unwritten:
        return _use_headline(event.unwritten.use, access)
    if event.kind is Kind.FMM:
        return "Mismatched free() / delete / delete []"
    if access.source is not None:
        ends = f"{access.address:#x}, {access.source:#x}, {access.size}"
        return f"Source and destination overlap in {access.routine}({ends})"
    if access.is_release:
        return "Invalid free() / delete / delete[] / realloc()"
    if access.system_call:
        return f"Syscall param {access.routine}(buf) points to unaddressable byte(s)"
    verb = "write" if access.operation is Operation.WRITE else "read"
    return f"Invalid {verb} of size {access.size or 1}"
