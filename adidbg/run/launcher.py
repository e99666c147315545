"""Forks and executes the program, forwards signals to it, and reaps it."""

import _thread
import errno
import os
import resource

from adidbg.errors import AdidbgError, ProgramNotFound, ProgramNotRunnable, internal_error
from adidbg.lean import Callable, Iterable, Mapping, NoReturn, Sequence, signal, suppress
from adidbg.process.preflight import SHELL

_FORWARDED = {
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
    signal.SIGABRT,
    signal.SIGWINCH,
    signal.SIGPWR,
    *range(signal.SIGRTMIN, signal.SIGRTMAX + 1),
}
_AWAITED = _FORWARDED | {signal.SIGCHLD}
_PR_SET_CHILD_SUBREAPER = 36


def original_environment() -> dict[str, str]:
    """Our environment, without the LC_CTYPE that Python sets for itself in the C locale."""
    environment = dict(os.environ)
    if "LC_CTYPE" in environment:
        with suppress(OSError), open("/proc/self/environ", "rb") as file:
            _, found, rest = (b"\0" + file.read()).partition(b"\0LC_CTYPE=")
            environment["LC_CTYPE"] = os.fsdecode(rest.partition(b"\0")[0])
            if not found:
                del environment["LC_CTYPE"]
    return environment


def _adopt_orphans() -> None:
    """Makes daemons our children, which is the only sure way to learn that they are there."""
    with suppress(ImportError):
        import _ctypes  # a fifth of the time that `ctypes` takes

        prctl = _ctypes.dlsym(_ctypes.dlopen(""), "prctl")
        _ctypes.call_function(prctl, (_PR_SET_CHILD_SUBREAPER, 1, None, None, None))


def _children() -> set[int]:
    try:
        with open(f"/proc/self/task/{os.getpid()}/children", "rb") as file:
            return set(map(int, file.read().split()))
    except OSError:
        return set()


def _descends_from(pid: int, ancestor: int) -> bool:
    with suppress(OSError):
        while pid > 1 and pid != ancestor:
            with open(f"/proc/{pid}/stat", "rb") as file:
                pid = int(file.read().rpartition(b")")[2].split()[1])
    return pid == ancestor


# What a program is to inherit: the signal mask, and whether SIGCHLD is ignored.
SignalState = tuple[Iterable[int], bool]


def take_signals() -> SignalState:
    """Keeps signals that are meant for the program from ending adidbg."""
    # SIGTTOU would stop a report while the program has given the terminal to another group.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED | {signal.SIGTTOU})
    return mask, signal.signal(signal.SIGCHLD, signal.SIG_DFL) == signal.SIG_IGN


def execute(
    path: str,
    command: Sequence[str],
    variables: Mapping[str, str],
    address_space: tuple[int, int],
    signals: SignalState,
) -> NoReturn:
    mask, ignores_children = signals
    resource.setrlimit(resource.RLIMIT_AS, address_space)
    # Python ignores these two from its start, and does not keep what they were.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if ignores_children:
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        os.execve(path, list(command), variables)
    except OSError as error:
        if error.errno != errno.ENOEXEC:
            raise
        os.execve(SHELL, [SHELL, path, *command[1:]], variables)


def describe_failure(error: Exception) -> str:
    """For `failure_to_run`, in another process."""
    return str(error.errno or errno.EINVAL if isinstance(error, OSError) else internal_error(error))


def failure_to_run(path: str, problem: str) -> AdidbgError:
    if not problem.isdecimal():
        return AdidbgError(*problem.rsplit("; ", 1))
    kind = ProgramNotFound if int(problem) == errno.ENOENT else ProgramNotRunnable
    return kind(f"{path} cannot be run ({os.strerror(int(problem))})", "try it without adidbg")


class Program:
    """A running program. `ended` becomes readable once `code` is set: a status, or minus a signal.

    This takes over the process's signals and children for good, so that the report is written
    whatever arrives. `environment` is called in the child, with its pid.
    """

    def __init__(
        self,
        path: str,
        command: Sequence[str],
        environment: Callable[[int], Mapping[str, str]],
        address_space: tuple[int, int],
        static: bool = False,
    ) -> None:
        self._static = static
        self.code: int | None = None
        self._inherited = _children()  # of a shell that exec'ed us
        self._signals = take_signals()
        _adopt_orphans()
        failure, failure_writer = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            self._execute(path, command, environment, address_space, failure_writer)
        os.close(failure_writer)
        with open(failure, "rb") as pipe:
            problem = os.fsdecode(pipe.read())
        if problem:
            os.waitpid(self.pid, 0)
            raise failure_to_run(path, problem)
        self.ended, self._ended_writer = os.pipe()
        _thread.start_new_thread(self._handle_signals, ())

    def survivors(self) -> set[int]:
        """The processes that the program left running, and any that we have started since."""
        return _children() - self._inherited

    def _execute(
        self,
        path: str,
        command: Sequence[str],
        environment: Callable[[int], Mapping[str, str]],
        address_space: tuple[int, int],
        failure: int,
    ) -> NoReturn:
        problem = str(errno.EINVAL)
        try:
            variables = environment(os.getpid())
            if self._static:
                from adidbg.process.static_exec import follow_self

                follow_self()
            execute(path, command, variables, address_space, self._signals)
        except Exception as error:
            problem = describe_failure(error)
        finally:
            os.write(failure, os.fsencode(problem))
            os._exit(1)

    def _handle_signals(self) -> None:
        """Reaps and forwards in one thread, so that no signal goes to a recycled pid."""
        late = 0
        while True:
            info = signal.sigwaitinfo(_AWAITED)
            if info.si_signo == signal.SIGCHLD:
                self._reap()
            elif self.code is None:
                if self._program_missed(info):
                    with suppress(OSError):
                        os.kill(self.pid, info.si_signo)
            elif info.si_signo in (signal.SIGINT, signal.SIGTERM):
                # The first may be the one that ended the program. A second is meant for adidbg.
                late += 1
                if late > 1:
                    os._exit(128 + info.si_signo)

    def _program_missed(self, info: signal.struct_siginfo) -> bool:
        if info.si_code > 0:
            # The terminal signals its whole foreground group, but hangs up on the leader alone.
            hung_up = info.si_signo == signal.SIGHUP and os.getsid(0) == os.getpid()
            return hung_up or info.si_signo == signal.SIGALRM
        return not _descends_from(info.si_pid, self.pid)

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (found := os.waitpid(-1, os.WNOHANG))[0]:
                pid, status = found
                if pid == self.pid and self.code is None:
                    self.code = os.waitstatus_to_exitcode(status)
                    os.write(self._ended_writer, b"\0")
