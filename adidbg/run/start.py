"""Starts a program under the runtime.

Importing takes most of adidbg's own time, so what reads and reports errors is loaded only once the
program is running, and what explains an error only once there is one. See also `adidbg.lean`.
"""

from adidbg.config import Config
from adidbg.errors import as_failure
from adidbg.lean import TYPE_CHECKING, Callable, ExitStack, Iterable, Sequence
from adidbg.outcome import sysroot
from adidbg.process.preflight import address_space_limit, examine, find_program, is_static
from adidbg.render.words import printable
from adidbg.run.launcher import Program, original_environment
from adidbg.session.session import RunSession
from adidbg.verbose import verbose

if TYPE_CHECKING:
    from adidbg.model import Report
    from adidbg.run.launched import LaunchedProgram
    from adidbg.run.supervisor import Listener


def run_checked(
    command: Sequence[str],
    config: Config,
    on_event: "Listener",
    log: Callable[[Iterable[str]], None] = lambda _: None,
    on_started: Callable[[], None] = lambda: None,
    *,
    logs_to_file: bool = False,
    launched: "LaunchedProgram | None" = None,
) -> "Report":
    """Raises if the program cannot be started. For use once in a process: see `Program`.

    `on_started` is called as soon as the program has started. It runs in `launched`, if given.
    """
    path = find_program(command[0])
    inherited = original_environment()
    emulator = None
    if config.sysroot:
        from adidbg.process.emulator import Emulator

        emulator = Emulator(config.emulator, config.sysroot, inherited)
        sysroot.path = config.sysroot
    elf_file = examine(path, config.sysroot)
    collector = None
    if config.suppressions:  # a bad file is refused before the program runs
        from adidbg.report.collector import Collector

        collector = Collector(config)
    handler = None
    if config.asks_actions:
        from adidbg.run.on_error import ErrorHandler, check_options

        check_options(config, [path, *config.suppressions])
        handler = ErrorHandler(
            config, lambda line: log([f"adidbg: {printable(line)}"]), logs_to_file=logs_to_file
        )
    static = is_static(elf_file)
    with ExitStack() as cleanup:
        gdb = None
        if config.needs_debugger:
            from adidbg.run.headless_gdb import HeadlessGdb

            gdb = HeadlessGdb(config, static)
            cleanup.callback(gdb.close)
        session = RunSession(config, lazy=True, in_place=True)
        cleanup.callback(session.close)

        def environment(pid: int) -> dict[str, str]:
            if gdb:
                gdb.wait_for_gdb()
            only_pid = 0 if config.children else pid
            if emulator:
                return emulator.host_environment(session.settings(only_pid))
            return inherited | session.environment(inherited, only_pid, pid if launched else 0)

        limit = address_space_limit(is_arm=config.is_arm)
        executed, words = path, command
        if emulator:
            added = session.environment(emulator.guest_environment())
            executed, words = emulator.path, emulator.command(path, command, added)
            verbose.say(f"the emulator's command is {words}")
        program = (
            launched.start(executed, words, environment(launched.pid), limit, session.directory)
            if launched
            else Program(executed, words, environment, limit, static)
        )
        verbose.say(f"started {path} as process {program.pid}, with records in {session.directory}")
        session.waiters.start()
        from adidbg.report.collector import Collector
        from adidbg.report.warnings import with_death_note
        from adidbg.run.supervisor import Supervisor

        collector = collector or Collector(config)
        try:
            on_started()
            report = Supervisor(
                session, program, command, on_event, handler, gdb, collector, inherited
            ).finish()
        except Exception as error:
            failure = f"checking failed: {as_failure(error)}"
        else:
            return with_death_note(report._replace(failure=session.supply.crash or report.failure))
        from adidbg.run.recovery import recover

        # Out here, the exception no longer keeps a waiting process's connection open.
        if program.code is None:
            log([f"adidbg: {printable(failure)}", "adidbg: waiting for the program to end"])
        report = recover(session, program, collector, on_event)
        return report._replace(command=tuple(command), failure=failure)
