"""`adi start`: turns checking on, and attaches to a running process."""

import os

from adidbg.abi.launch import SETTINGS_VARIABLE
from adidbg.abi.state import StateFlag
from adidbg.commands.command import Answer, Arguments, Command
from adidbg.commands.context import Context, Process
from adidbg.engines.attach import attach, needs_attach
from adidbg.errors import AdidbgError
from adidbg.process.preflight import require_attach_works
from adidbg.process.runtime_image import AttachInfo


def _attach(context: Context, process: Process) -> None:
    if context.find_caller is None:
        raise AdidbgError("checks can be put only into a live process", "run the program")
    require_attach_works("`adi start` in a running program")
    if context.session.settings()["uninit"]:
        raise AdidbgError(
            "--uninit works only from a program's start", "run it again, or `adi set uninit off`"
        )
    caller = context.find_caller()
    pid = caller.pid
    context.session.start()
    context.start()
    variables = context.session.environment({})
    context.session.begin_run(pid)
    start = AttachInfo(variables["LD_AUDIT"], variables[SETTINGS_VARIABLE], os.getpid())
    attach(process.host, caller, process.engine, start)
    context.manager().on_attached()


def run(context: Context, arguments: Arguments) -> Answer:
    process = context.find_process()
    if process and needs_attach(process.host):
        _attach(context, process)
        text = "Checking is on, for the blocks that are allocated from now on."
    elif (heap := context.find_heap()) and heap.header.flags & StateFlag.PAUSED:
        context.manager().set_checking(True)
        context.start()
        text = "Checking is on again."
    else:
        already = context.session.on
        context.start()
        text = "Checking is already on." if already else "Checking is on; `run` the program."
    return Answer([text], {"checking": True})


COMMAND = Command(
    name="start",
    summary="Check the program from now on, and in its next runs.",
    details="The debugger will stop before each new bad heap access or bad free.",
    example="adi start",
    run=run,
)
