"""Calls functions in one of lldb's processes, for attaching: `engines.attach.Caller`."""

from collections.abc import Sequence

import lldb

from adidbg import arch
from adidbg.engines.attach import call_expression
from adidbg.hosts import messages
from adidbg.hosts.lldb.memory import is_local
from adidbg.hosts.lldb.processes import LldbProcess


class LldbCaller:
    def __init__(self, process: LldbProcess) -> None:
        self._process = process.host.process
        self._images = process.images

    @property
    def pid(self) -> int:
        if not is_local(self._process):
            raise messages.not_local()
        return int(self._process.GetProcessID())

    def call(self, address: int, arguments: Sequence[int]) -> int:
        options = lldb.SBExpressionOptions()
        options.SetLanguage(lldb.eLanguageTypeC)
        options.SetSuppressPersistentResult(True)
        options.SetIgnoreBreakpoints(True)
        options.SetTrapExceptions(False)
        options.SetStopOthers(True)
        options.SetTryAllThreads(False)
        options.SetTimeoutInMicroSeconds(0)  # none: the call waits for patches to be made
        frame = self._process.GetSelectedThread().GetFrameAtIndex(0)
        value = frame.EvaluateExpression(call_expression(address, arguments), options)
        if value.GetError().Fail():
            raise messages.call_failed("lldb", value.GetError().GetCString() or "")
        return int(value.GetValueAsUnsigned())

    def add_symbols(self, path: str, base: int) -> None:
        self._images.add_runtime_at(base)

    def control_block(self, thread: int) -> int:
        frame = self._process.GetThreadByIndexID(thread).GetFrameAtIndex(0)
        return int(frame.FindRegister(arch.THREAD_POINTER).GetValueAsUnsigned())  # lldb 14 has none
