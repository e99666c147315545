"""`--track breakpoints`: sends the allocator's calls to the runtime without patching its code."""

from collections.abc import Iterable
from functools import partial

from adidbg.engines.debuggee import (
    allow_jump_to,
    services_of,
    set_pc,
)
from adidbg.host import Host, Remover
from adidbg.patch.loaded import PatchedModule, PatchedRegion


class BreakpointTracker:
    """A process without its debugger would give tagged blocks to the C library's `free`.

    So before a fork or a detach, the jumps that `--track runtime` uses are written after all.
    No thread can be among those bytes, since each was redirected at the first.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._breakpoints: dict[PatchedRegion, list[Remover]] = {}
        self._has_jumps = False
        fork_hook = services_of(host).fork_hook
        self._remove_hook = host.add_breakpoint(fork_hook, lambda thread: self.write_jumps())

    def on_modules(self, modules: Iterable[PatchedModule]) -> None:
        """Intercepts the entries of a module whose patch is in, and whose code has not yet run."""
        entries = {
            region
            for module in modules
            for region in module.regions_in(module.code)
            if region.is_intercepted and not region.islands()
        }
        self._forget(self._breakpoints.keys() - entries)
        for region in entries - self._breakpoints.keys():
            for edit in () if self._has_jumps else region.edits():
                self._host.write(edit.address, edit.old)
            stub = region.stub_for(region.start)
            self._breakpoints[region] = [
                self._host.add_breakpoint(region.start, partial(set_pc, self._host, pc=stub)),
                allow_jump_to(self._host, stub),
            ]

    def write_jumps(self) -> None:
        if not self._has_jumps:
            self._has_jumps = True
            for edit in (edit for region in self._breakpoints for edit in region.edits()):
                self._host.write(edit.address, edit.new)

    def close(self) -> None:
        self._forget(set(self._breakpoints))
        self._remove_hook()

    def _forget(self, regions: set[PatchedRegion]) -> None:
        for region in regions:
            for remove in self._breakpoints.pop(region):
                remove()
