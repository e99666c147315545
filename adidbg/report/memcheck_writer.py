"""Writes a report for those who read Memcheck's: a log with its phrases, or its XML."""

import os
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from adidbg.config import LeakRules
from adidbg.model import Crash, HeapError, Leak, Report
from adidbg.render import memcheck, memcheck_xml
from adidbg.render.memcheck import Phrase
from adidbg.render.summary import closing_lines
from adidbg.render.text import leak_lines
from adidbg.report.writer import Destinations, Output, ReportWriter


class MemcheckStyle(NamedTuple):
    failing_leaks: Collection[str]  # the kinds that set the status
    rules: LeakRules
    markers: tuple[str, str] = ("", "")  # lines around each error
    time_stamps: bool = False
    demangle: bool = True
    lists_suppressions: bool = False
    user_comment: str | None = None
    warnings: Sequence[str] = ()  # about the options


class MemcheckWriter(ReportWriter):
    """With an "xml-file" among `others`, errors go there alone, and the log has only warnings."""

    def __init__(
        self,
        where: Destinations,
        style: MemcheckStyle,
        *,
        quiet: bool,
        inputs: Iterable[str],
        others: Mapping[str, Output],
    ) -> None:
        super().__init__(where, quiet=quiet, inputs=inputs, others=others)
        self._style = style
        self._xml = others.get("xml-file")
        self._elements = memcheck_xml.XmlErrors(demangle=style.demangle)
        self._pid, self._began = os.getpid(), time.monotonic()

    def begin(self, own: Sequence[str], command: Sequence[str]) -> None:
        if self._xml:
            self._xml.write(memcheck_xml.opening(own, command, self._style.user_comment))

    def log(self, lines: Iterable[str]) -> None:
        lines = list(lines)
        if self._xml:
            self._xml.write(map(memcheck_xml.comment, lines))
        if not (self._xml and self._xml.shares(self._log)):
            super().log(self._marked(lines))

    def write_event(self, event: HeapError | Leak | Crash, in_child: bool) -> None:
        """Leaks wait for `finish`, since those that are shown need not be those that are errors."""
        if isinstance(event, HeapError) and self._xml:
            self._xml.write(self._elements.error(event, self._entry(event), in_child=in_child))
        elif isinstance(event, HeapError):
            self._write_text(event, memcheck.error_phrase(event), in_child)
        elif isinstance(event, Crash) and not self._xml:
            super().write_event(event, in_child)

    def finish(self, report: Report) -> None:
        report = report._replace(warnings=(*self._style.warnings, *report.warnings))
        if self._xml:
            self._finish_xml(self._xml, report)
        else:
            for leak, phrase in self._shown_leaks(report):
                self._write_text(leak, phrase, leak.pid != self._pid)
        try:
            super().finish(report)
        finally:
            if self._xml:
                self._xml.write(memcheck_xml.closing(report))
        if self._xml and self._xml.problem:
            raise self._xml.problem

    def closing_lines(self, report: Report) -> list[str]:
        if self._xml:
            return closing_lines(report._replace(errors=(), leaks=None), quiet=True)
        lines = [
            *(() if self._quiet else memcheck.leak_summary(report)),
            *super().closing_lines(report),
        ]
        if self._style.lists_suppressions:
            lines += memcheck.used_suppressions(report)
        # A summary of no errors would make a failed run look clean.
        if (self._style.lists_suppressions or not self._quiet) and (
            report.unique or not report.failure
        ):
            lines.append(memcheck.error_summary(report, self._style.rules.errors))
        return lines

    def _finish_xml(self, xml: Output, report: Report) -> None:
        if report.failure:
            xml.write(self._elements.failure(report.failure))
        if report.exit and report.exit.signal:
            crash = next((each for each in report.crashes if each.pid == self._pid), None)
            xml.write(self._elements.fatal_signal(report.exit.signal, crash))
        xml.write(memcheck_xml.status("FINISHED", time.monotonic() - self._began))
        for leak, phrase in self._shown_leaks(report):
            in_child = leak.pid != self._pid
            xml.write(self._elements.leak(leak, phrase, self._entry(leak), in_child=in_child))

    def _shown_leaks(self, report: Report) -> Iterator[tuple[Leak, Phrase]]:
        """Smallest first."""
        records = sorted(report.in_use or (), key=lambda each: each[0].size + each[0].indirect_size)
        for number, (leak, is_suppressed) in enumerate(records, 1):
            if leak.memcheck_kind in self._style.rules.shown and not is_suppressed:
                yield leak, memcheck.leak_phrase(leak, number, len(records))

    def _entry(self, event: HeapError | Leak) -> list[str]:
        if not self._where.gen_suppressions:
            return []
        from adidbg.heap.suppress import suppression_for

        return suppression_for(event)

    def _write_text(self, event: HeapError | Leak, phrase: Phrase, in_child: bool) -> None:
        begin, end = self._style.markers
        self.log(filter(None, (begin, phrase.text)))
        if isinstance(event, Leak) and event.memcheck_kind not in self._style.failing_leaks:
            self.log([*leak_lines(event, "NOTE", name_process=in_child), *self._entry(event), ""])
        else:
            super().write_event(event, in_child)
        self.log(filter(None, (end,)))

    def _marked(self, lines: Iterable[str]) -> Iterator[str]:
        """Generated suppressions stay bare, to be pasted."""
        stamp = f"{memcheck_xml.clock(time.monotonic() - self._began)} " * self._style.time_stamps
        bare = False
        for line in lines:
            bare |= line == "{"
            yield line if bare else f"=={stamp}{self._pid}== {line}"
            bare &= line != "}"
