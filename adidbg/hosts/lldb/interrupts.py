"""Ctrl-C for a command that runs the program. lldb's own handler would wait for it to return."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import lldb

_SIGACTION_SIZE = 256  # more than any C library's


def _relay(reader: int, process: lldb.SBProcess) -> None:
    with open(reader, "rb", buffering=0) as numbers:
        while number := numbers.read(1):
            if number[0] == signal.SIGINT:
                process.SendAsyncInterrupt()


@contextmanager
def interruptible(process: lldb.SBProcess) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # a front end's command
        yield
        return
    # Python cannot put back a handler that it did not set.
    sigaction, saved = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(_SIGACTION_SIZE)
    sigaction(int(signal.SIGINT), None, saved)
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    # A handler in Python would not run either, while this thread waits in lldb.
    threading.Thread(target=_relay, args=(reader, process), daemon=True).start()
    wakeup = signal.set_wakeup_fd(writer)
    handler = signal.signal(signal.SIGINT, lambda number, frame: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
        sigaction(int(signal.SIGINT), saved, None)
        signal.set_wakeup_fd(wakeup)
        os.close(writer)
