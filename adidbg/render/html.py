"""Reports as one HTML file that needs no other, and no network."""

import base64
import hashlib
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jinja2
from markupsafe import Markup

from adidbg import __version__
from adidbg.abi.memory_map import LINE
from adidbg.abi.state import VERSION_FREE
from adidbg.model import Frame, HeapError, Report
from adidbg.render import stacks, text
from adidbg.render.findings import ReportEntry, conclusion, findings
from adidbg.render.source import frame_excerpt
from adidbg.render.summary import share
from adidbg.render.words import command_line, counted, printable, signal_name

_FILES = Path(__file__).with_name("page")
# Past so many entries only a stack's site has its source, or browsers would struggle.
_FULL_ENTRIES = 100
_OPEN_ENTRIES = 3


class _Cell(NamedTuple):
    """One line of the map. Widths are percentages of it."""

    version: int | None
    label: str
    offset: int  # from the bad byte's line
    valid: float
    hit: tuple[float, float] | None  # where the bad part of the access starts, and its width
    tip: str


def _cells(finding: ReportEntry) -> list[_Cell]:
    error = finding.source
    if not isinstance(error, HeapError) or all(line.version is None for line in error.lines):
        return []
    access = error.access
    end = max(access.address + (access.size or 1), access.bad + 1)
    cells = []
    for index, (version, bytes_valid) in enumerate(error.lines):
        offset = (index - len(error.lines) // 2) * LINE
        start = access.bad - access.bad % LINE + offset
        low, high = max(access.bad, start), min(end, start + LINE)
        hit = (100 * (low - start) / LINE, 100 * (high - low) / LINE) if low < high else None
        if version is None:
            label, valid, state = "unused", 0, "no entry in the table"
        elif version == VERSION_FREE:
            label, valid, state = "free", 0, "free"
        else:
            valid = min(bytes_valid, LINE)
            label, state = f"v{version}", f"version {version}, {counted(valid, 'valid byte')}"
        cells.append(_Cell(version, label, offset, 100 * valid / LINE, hit, f"{start:#x}: {state}"))
    return cells


def _hue(version: int) -> int:
    """Far from those of the next versions, and from the red that marks a fault."""
    return 35 + version * 5 % 13 * 21


def _printable(value: object) -> object:
    """Escaping markup is not enough: controls could reorder text, or reach a terminal."""
    return printable(value) if type(value) is str else value


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FILES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        cells=_cells,
        command_line=command_line,
        counted=counted,
        hue=_hue,
        place=stacks.frame_place,
        folded=stacks.folded,
        function_name=stacks.function_name,
        run_text=stacks.run_text,
        share=share,
        thread_name=text.thread_name,
        signal_name=signal_name,
    )
    return environment.get_template("report.html")


def report_text(report: Report) -> str:
    @cache
    def lines_around(frame: Frame) -> list[tuple[int, str]]:
        return frame_excerpt(frame, before=2, after=2)

    def source(frame: Frame) -> list[tuple[int, str]]:
        return [] if frame.is_library else lines_around(frame._replace(pc=0, offset=None))

    found = findings(report)
    script = (_FILES / "report.js").read_text("utf-8")
    return _template().render(
        source=source,
        report=report,
        findings=found,
        seconds={finding.partner: finding for finding in found if finding.partner},
        kinds=Counter(finding.kind for finding in found),
        meanings={finding.kind: finding.meaning for finding in found},
        conclusion=conclusion(report),
        version=__version__,
        full_entries=_FULL_ENTRIES,
        open_entries=_OPEN_ENTRIES,
        style=Markup((_FILES / "report.css").read_text("utf-8")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
