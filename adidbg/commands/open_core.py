"""Opens a core for the commands, in a debugger or without one."""

import os
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from adidbg import arch
from adidbg.commands.context import Context, Process
from adidbg.config import Config
from adidbg.cores.compression import compressor_of, require_file
from adidbg.cores.core import Core
from adidbg.cores.host import CoreHost, no_process
from adidbg.elf.corefile import is_core
from adidbg.engines.inline import InlineEngine
from adidbg.errors import AdidbgError
from adidbg.session.debugger import DebuggerSession


class CoreFiles(NamedTuple):
    core: str
    program: str | None = None
    sysroot: str | None = None
    debug_dirs: Sequence[str] = ()

    def open(self) -> CoreHost:
        for directory in filter(None, (self.sysroot, *self.debug_dirs)):
            if not os.path.isdir(directory):
                raise AdidbgError(f"{directory} is not a directory", "check the path")
        core, program = self.core, self.program
        if program and _may_be_core(program) and not _may_be_core(core):
            core, program = program, core
        return CoreHost(Core(core, program, self.sysroot), self.debug_dirs)


def _may_be_core(path: str) -> bool:
    require_file(path)
    return is_core(path) or compressor_of(path) is not None


def _refuse_to_start() -> NoReturn:
    raise no_process()


def core_context(host: CoreHost, alloc_fns: Sequence[str] = ()) -> Context:
    process = Process(host, InlineEngine(host), None)

    def find_process() -> Process:
        arch.select(host.core.machine)  # a script may have opened another core since
        return process

    context = Context(DebuggerSession(Config(alloc_fns=alloc_fns)), find_process, _refuse_to_start)
    context.examine(host.resolver)
    context.find_heap()  # refuses a newer format before anything else is said
    return context
