"""Turns checks on in a process that a debugger has stopped.

The debugger holds the threads, so one call does what `adidbg attach` needs all of them for.
"""

import os
from collections.abc import Sequence
from contextlib import closing
from typing import Protocol

from adidbg import arch
from adidbg.abi import state
from adidbg.abi.inject import Outcome, Task
from adidbg.abi.memory_map import INJECTED_RUNTIME
from adidbg.abi.patch import Trait
from adidbg.engines.debuggee import heap_of, set_pc, write_word
from adidbg.engines.inline import InlineEngine
from adidbg.errors import AdidbgError
from adidbg.heap.state import HeapState
from adidbg.host import Host
from adidbg.patch.loaded import PatchedModule
from adidbg.paths import runtime_library
from adidbg.process.runtime_image import AttachInfo, Injector, request_in, runtime_address

_RESTART = "restart it under `adidbg gdb` or `adidbg lldb`"


class Caller(Protocol):
    """What a debugger must do for this, beyond being a Host."""

    @property
    def pid(self) -> int:
        """Raises unless the process is alive, on this machine, and wholly stopped."""

    def call(self, address: int, arguments: Sequence[int]) -> int:
        """On one thread, with the others held; leaves its registers as they were."""

    def add_symbols(self, path: str, base: int) -> None:
        """Does nothing if the debugger has them."""

    def control_block(self, thread: int) -> int:
        """The thread pointer, or 0 if the debugger does not know it."""


def call_expression(address: int, arguments: Sequence[int]) -> str:
    """In C."""
    types = ", ".join("unsigned long" for _ in arguments) or "void"
    values = ", ".join(f"{value:#x}UL" for value in arguments)
    return f"((unsigned long (*)({types})){address:#x})({values})"


def needs_attach(host: Host) -> bool:
    """Whether the process has no runtime, or one that reports to somebody else, or to nobody."""
    request = request_in(host)
    if request is None:
        return HeapState.open(host) is None
    ours = request.task == Task.ATTACH and request.monitor == os.getpid()
    return request.task != Task.START and not (ours and request.outcome == Outcome.DONE)


def attach(host: Host, caller: Caller, engine: InlineEngine, start: AttachInfo) -> None:
    injector = Injector(caller.pid, host)
    if injector.is_busy():
        raise AdidbgError(
            "the program is in the middle of loading libraries",
            "let it go on, to `main` for example, and `adi start` there",
        )
    before = _patched(host)
    libcs = (PatchedModule(host, info) for info in before.values() if info.traits & Trait.LIBC)
    if any(not libc.file.header.region_count for libc in libcs):
        raise AdidbgError("`adidbg attach` has left checks here that defeat debuggers", _RESTART)
    if not injector.is_mapped:
        mmap = runtime_address("adi_foothold_mmap") + injector.place_bootstrap()
        injector.require_mapped(caller.call(mmap, injector.mmap_arguments()))
    if not injector.request:
        injector.load()
    caller.add_symbols(runtime_library(), INJECTED_RUNTIME)
    injector.hook_loader()

    threads = sorted(host.threads())
    contexts = [_context(host, caller, thread) for thread in threads]
    injector.write_request(Task.ATTACH, contexts, start)
    outcome = caller.call(runtime_address("adi_carry_out"), []) & 0xFFFF_FFFF
    if outcome == Outcome.NOT_STARTED:
        raise AdidbgError("the runtime could not reserve its addresses", "lift `ulimit -v`")

    fresh = [info for index, info in _patched(host).items() if index not in before]
    refused = [info for info in fresh if not _write_edits(host, engine, info)]
    moved = []
    for index, (thread, context) in enumerate(zip(threads, contexts, strict=True)):
        pc = context[arch.PC]
        modules = (PatchedModule(host, f) for f in fresh if f not in refused)
        region = next((module.region_at(pc) for module in modules if pc in module.code), None)
        if region and region.start < pc:
            set_pc(host, thread, injector.resume_address(index))
            moved.append(thread)
    engine.settle(moved)
    if outcome != Outcome.DONE or refused:
        injector.write_request(Task.DETACH, contexts, None)
        caller.call(runtime_address("adi_carry_out"), [])
        raise AdidbgError("the program's code is not what its files hold", _RESTART)


def _patched(host: Host) -> dict[int, state.Module]:
    heap = HeapState.open(host)
    modules = heap.module_infos() if heap else ()
    patched = (each for each in modules if each.status == state.ModuleStatus.PATCHED)
    return {each.index: each for each in patched if each.loaded and each.stubs}


def _context(host: Host, caller: Caller, thread: int) -> dict[str, int]:
    with closing(host.frames(thread)) as frames:
        frame = next(frames)
        registers = {name: frame.register(name) for name in arch.CONTEXT_REGISTERS[:-1]}
    return registers | {arch.PC: frame.pc, arch.THREAD_POINTER: caller.control_block(thread)}


def _write_edits(host: Host, engine: InlineEngine, info: state.Module) -> bool:
    """The runtime has left them to us, since breakpoints lie in the code that they change."""
    heap = heap_of(host)
    pending = heap.field_address("pending_module")
    write_word(host, pending, heap.module_address(info.index))
    engine.on_module()
    written = not any(host.read(pending, 8))
    write_word(host, pending, 0)
    return written
