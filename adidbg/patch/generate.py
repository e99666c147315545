"""The patcher's second pass: writes the stubs of a function, or of a few neighbouring ones."""

from bisect import bisect_left

from adidbg.abi.patch import HOOK_AFTER
from adidbg.arch.x86_64.encode import REL32_SIZE
from adidbg.arch.x86_64.flow import CALL
from adidbg.patch.body import Body, Function
from adidbg.patch.context import NO_INTERCEPTOR
from adidbg.patch.displace import intercept_entry, reserve_entry
from adidbg.patch.function_copy import copy_function
from adidbg.patch.islands import Islands
from adidbg.patch.liveness import live_before
from adidbg.patch.piece import Piece
from adidbg.patch.static_addresses import static_sites
from adidbg.patch.stubs import StubWriter
from adidbg.patch.trampolines import TrampolinePatcher
from adidbg.patch.undo import Prologue, list_undos, prologue_of
from adidbg.patch.variant import Checks, Variant


def generate(variant: Variant, functions: list[Function]) -> Piece:
    """Depends on nothing but its arguments."""
    writer = StubWriter(variant.gs, variant.poisoned, variant.marks)
    last = functions[-1]
    beyond = [len(last.code) + last.context.padding_after]
    beyond += [end for _, end in last.context.islands]
    islands = Islands(range(last.listing.addresses[0] + max(beyond)))
    patch = _copy_functions if variant.function_copies else _write_trampolines
    bodies = patch(variant, functions, writer, islands)
    piece = writer.finish()
    if piece.jumps or piece.short_jumps:
        prologues = {
            body.start + offset: Prologue(body.start + offset)
            for body in bodies
            for offset in body.context.neighbours
        }
        prologues.update({body.start: prologue_of(body) for body in bodies})
        piece.undos = list_undos([prologues[start] for start in sorted(prologues)], piece)
    return piece


class _Prepared:
    def __init__(self, body: Body, jump: int | None) -> None:
        self.body = body
        self.jump = jump  # the address of its jump to an interceptor
        self.patchable = body.context.safe and body.is_understood()


def _prepare(function: Function, variant: Variant, islands: Islands) -> _Prepared:
    is_intercepted = function.context.interceptor != NO_INTERCEPTOR
    # The allocator's own code handles only the blocks that it gave out, which are not tagged.
    checks = Checks.NONE if is_intercepted else variant.checks
    # A jump after endbr64 would be cut in two by a five-byte hook. See undo.py.
    body = Body(function, checks, keep_endbr=is_intercepted or not variant.function_copies)
    jump = reserve_entry(body, islands) if is_intercepted else None
    if body.reserved:
        body.sites = {at: each for at, each in body.sites.items() if at >= body.reserved}
    return _Prepared(body, jump)


def _begin(function: _Prepared, writer: StubWriter) -> None:
    body = function.body
    writer.piece.sites += body.site_count
    if function.jump is not None:
        intercept_entry(body, function.jump, writer)
    elif body.context.interceptor != NO_INTERCEPTOR:
        writer.piece.lacks_islands = True
    writer.red_zone_free = body.context.red_zone_free


def _count_checked(piece: Piece, body: Body, checked: int) -> None:
    piece.checked += checked
    piece.lacks_islands |= checked < len(body.sites)


def _copy_functions(
    variant: Variant, functions: list[Function], writer: StubWriter, islands: Islands
) -> list[Body]:
    piece = writer.piece
    bodies = []
    for each in functions:
        function = _prepare(each, variant, islands)
        _begin(function, writer)
        body = function.body
        bodies.append(body)
        if not function.patchable:
            continue
        # A hook may save the first bytes and put them back, so calls among them are not edited.
        first = max(body.reserved, bisect_left(body.addresses, body.start + HOOK_AFTER))
        for at in body.controls:
            if body.ops[at].flow == CALL and at >= first:
                piece.calls[body.addresses[at + 1] - REL32_SIZE] = body.targets[at]
        for at in static_sites(body):
            del body.sites[at]
            piece.checked += 1
        if body.sites:
            _count_checked(piece, body, copy_function(body, live_before(body), writer, islands))
        else:
            islands.add_padding(body.trailing_padding())
    return bodies


def _write_trampolines(
    variant: Variant, functions: list[Function], writer: StubWriter, islands: Islands
) -> list[Body]:
    patcher = TrampolinePatcher(islands)
    prepared = []
    for each in functions:
        function = _prepare(each, variant, islands)
        prepared.append(function)
        if function.patchable:
            body = function.body
            islands.add_padding(body.trailing_padding())
            for low, high in body.context.islands:
                islands.add_padding(range(body.start + low, body.start + high))
            patcher.add(body)
    patcher.place_short_jumps()
    for function in prepared:
        _begin(function, writer)
        if function.patchable:
            _count_checked(writer.piece, function.body, patcher.write(function.body, writer))
    return [function.body for function in prepared]
