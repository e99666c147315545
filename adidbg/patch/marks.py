"""For `--uninit`: writes what tests the marks before a load, and clears them before a store."""

from adidbg.abi.patch import SiteKind
from adidbg.arch.x86_64 import mark_checks
from adidbg.arch.x86_64.access import MemoryAccess
from adidbg.arch.x86_64.registers import FLAGS, RCX
from adidbg.patch.body import Body
from adidbg.patch.stubs import StubWriter


def before_site(writer: StubWriter, body: Body, at: int, live: int) -> None:
    original = body.addresses[at]
    accesses = [access for access in body.sites[at] if access.has_address]
    for access in accesses:
        loads = access.only_reads or mark_checks.store_sources(body.bytes_of(at, at + 1))[0]
        if loads and not access.mask:
            writer.restore(original, access.registers)
            reload = writer.borrow(original, RCX, live) if live & FLAGS else None
            writer.suspect(original, mark_checks.test(access, reload), _as(SiteKind.LOAD, access))
    for access in accesses:
        if not access.only_reads:
            writer.restore(original, access.registers)
            writer.branch(original, mark_checks.clear(access))


def after_site(writer: StubWriter, body: Body, at: int, live: int) -> None:
    """Lets the runtime mark what a store has made of unwritten bytes. `live` is after the store."""
    access, following = body.sites[at][-1], body.addresses[at + 1]
    if access.kind is not SiteKind.WRITE or access.mask or body.ops[at].writes & access.registers:
        return
    if mark_checks.store_sources(body.bytes_of(at, at + 1))[1]:
        keep_flags = bool(live & FLAGS)
        if keep_flags:
            writer.borrow(following, RCX, live | access.registers)
        writer.suspect(following, mark_checks.test_armed(keep_flags), _as(SiteKind.STORED, access))


def _as(kind: SiteKind, access: MemoryAccess) -> MemoryAccess:
    return MemoryAccess(
        kind, access.size, access.base, access.index, access.scale, access.displacement
    )
