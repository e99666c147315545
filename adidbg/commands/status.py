"""`adi status`: says what is being checked."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.abi.state import StateFlag
from adidbg.commands.command import Arguments, Command
from adidbg.commands.context import Context
from adidbg.commands.pool import PoolStatus, pool_status
from adidbg.engines.manager import Methods
from adidbg.model import Report
from adidbg.render.json import Object, coverage_json
from adidbg.render.summary import how_checked, share
from adidbg.render.words import ENGINES, counted, printable


@dataclass(frozen=True)
class Lifted:
    """Code that has its original bytes, because a breakpoint is there."""

    start: int
    end: int
    sites: int


@dataclass(frozen=True)
class Status:
    checking: bool  # the running process, or failing that the next
    running: bool
    pid: int | None
    report: Report | None
    lifted: list[Lifted]
    methods: Methods
    pools: PoolStatus | None = None

    def lines(self) -> Iterator[str]:
        if not self.checking:
            when = "" if self.running else " for the next run"
            yield f"Checking is off; `adi start` turns it on{when}."
        elif self.pid:
            tracking = "; breakpoints tag the heap" * (self.methods.track == "breakpoints")
            engine = ENGINES[self.methods.engine]
            yield f"Checking is on in process {self.pid}, by {engine}{tracking}."
        else:
            yield "Checking is on for the next run."
        if self.report is None:
            return
        coverage = self.report.coverage
        yield (
            f"{'So far' if self.running else 'Last run'}:"
            f" {counted(len(self.report.errors), 'unique error')} ({self.report.total:,} total);"
            f" {counted(coverage.blocks, 'block')} tracked;"
            f" {how_checked(coverage)}"
        )
        yield from self.pools.lines() if self.pools else ()
        for module in coverage.modules if coverage.engine == "inline" else ():
            part = share(module.checked, module.sites) if module.sites else "-"
            yield f"  {part:>6} of {module.sites:>9,}  {printable(module.path)}"
        for each in self.lifted:
            yield (
                f"Not checked while a breakpoint is in the way: {each.sites} of the access sites,"
                f" at {each.start:#x}-{each.end:#x}"
            )
        yield from (f"Note: {printable(note)}" for note in self.report.notes)
        yield from (f"Warning: {printable(warning)}" for warning in self.report.warnings)

    def json(self) -> Object:
        report = self.report
        return {
            "checking": self.checking,
            "running": self.running,
            "pid": self.pid,
            "engine": self.methods.engine,
            "track": self.methods.track,
            "seed": report.seed if report else None,
            "summary": {"unique": len(report.errors), "total": report.total} if report else None,
            "coverage": coverage_json(report.coverage) if report else None,
            "lifted": [
                {"start": hex(each.start), "end": hex(each.end), "sites": each.sites}
                for each in self.lifted
            ],
            "pools": self.pools.json() if self.pools else None,
            "warnings": list(report.warnings) if report else [],
            "notes": list(report.notes) if report else [],
        }


def run(context: Context, arguments: Arguments) -> Status:
    process, heap = context.find_process(), context.find_heap()
    if context.on_core:
        heap = context.heap()
    regions = process.engine.unchecked() if process else []
    lifted = [Lifted(each.start, each.end, len(each.sites())) for each in regions]
    active = heap is not None and not heap.header.flags & StateFlag.PAUSED
    return Status(
        methods=context.session.methods(),
        checking=active if process else context.session.on,
        running=process is not None,
        pid=heap.header.pid if heap else None,
        report=context.session.report(heap),
        lifted=sorted((each for each in lifted if each.sites), key=lambda each: each.start),
        pools=pool_status(process, heap) if process and heap else None,
    )


COMMAND = Command(
    name="status",
    summary="Say whether checking is on, what it covers and what it does not.",
    details="Gives the share of each module's access sites that have a check.",
    example="adi status",
    run=run,
)
