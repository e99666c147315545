"""Writes one report to all the places that the user chose.

The files are opened before the program starts, but renderers are loaded after: see `run.py`.
"""

import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from adidbg.errors import AdidbgError, as_failure
from adidbg.render.words import printable
from adidbg.report.output import Output
from adidbg.verbose import verbose

if TYPE_CHECKING:
    from adidbg.model import Crash, HeapError, Leak, Report

# Each is an option, a field of `Destinations`, and a module of `render` with `report_text`.
FORMATS = ("json", "html", "sarif")


class Destinations(NamedTuple):
    log_file: str | None = None  # None is stderr
    json: str | None = None
    html: str | None = None
    sarif: str | None = None
    gen_suppressions: bool = False

    @property
    def has_documents(self) -> bool:
        return any(getattr(self, name) for name in FORMATS)

    def error_lines(
        self, error: "HeapError | Leak", number: int, *, name_process: bool
    ) -> list[str]:
        from adidbg.model import Leak
        from adidbg.render import text

        if isinstance(error, Leak):
            lines = text.leak_lines(error, number, name_process=name_process)
        else:
            lines = text.error_lines(error, number, name_process=name_process)
        if self.gen_suppressions:
            from adidbg.heap.suppress import suppression_for

            lines += suppression_for(error)
        return lines


class ReportWriter:
    """The files are emptied at once, since an old one could pass for new.

    None of them may be one of `inputs`.
    """

    def __init__(self, where: Destinations, *, quiet: bool, inputs: Iterable[str] = ()) -> None:
        self._where = where
        self._quiet = quiet
        self._errors = 0
        self._log = Output(where.log_file)
        paths = {name: path for name in FORMATS if (path := getattr(where, name)) is not None}
        self._documents = {name: Output(path) for name, path in paths.items()}
        outputs = {"log-file": self._log} | self._documents
        inputs = tuple(inputs)
        for name, output in outputs.items():
            for other, path in paths.items():
                if other != name and (output.is_file(path) or paths.get(name) == path == "-"):
                    raise AdidbgError(
                        f"--{name} and --{other} name the same file", "give each its own"
                    )
            for path in filter(output.is_file, inputs):
                raise AdidbgError(f"the report would overwrite {path}", "name another file")
        for output in outputs.values():
            output.empty()

    def load_renderers(self) -> None:
        for name in ("text", *self._documents):
            importlib.import_module(f"adidbg.render.{name}")

    def log(self, lines: Iterable[str]) -> None:
        """What a log file cannot take goes to stderr, so that a full disk loses no error."""
        lines = list(lines)
        self._log.write(lines)
        if self._log.problem and not self._log.is_stream:
            Output(None).write(lines)

    def write_event(self, event: "HeapError | Leak | Crash", in_child: bool) -> None:
        from adidbg.model import Crash
        from adidbg.render import text

        if isinstance(event, Crash):
            lines = text.crash_lines(event, name_process=in_child)
        else:
            self._errors += 1
            lines = self._where.error_lines(event, self._errors, name_process=in_child)
        self.log([*lines, ""])

    def finish(self, report: "Report") -> None:
        from adidbg.render import text

        try:
            self.log(text.closing_lines(report, quiet=self._quiet))
        except Exception as exception:
            error = as_failure(exception)
            self.write_documents(report._replace(failure=report.failure or str(error)))
            raise error from None
        if report.failure:
            line = f"adidbg: {printable(report.failure)}"
            self.log([line])
            if not (self._log.shares_stderr() or (self._log.problem and not self._log.is_stream)):
                Output(None).write([line])
        self.write_documents(report)

    def write_documents(self, report: "Report") -> None:
        """Replaces those of an earlier call."""
        documents, error = self._render_all(report)
        if error:  # the formats that can be written must not look clean
            documents, _ = self._render_all(report._replace(failure=report.failure or str(error)))
        for name, output in self._documents.items():
            verbose.say(f"writing the {name} report")
            output.empty()
            output.write([documents[name]] if name in documents else [])
        if error:
            raise error
        # A closed stderr loses nothing that the user asked for.
        asked = [] if self._where.log_file is None else [self._log]
        for output in (*asked, *self._documents.values()):
            if output.problem:
                raise output.problem

    def _render_all(self, report: "Report") -> tuple[dict[str, str], AdidbgError | None]:
        documents, error = {}, None
        for name in self._documents:
            try:
                documents[name] = self.render(name, report)
            except Exception as exception:
                error = error or as_failure(exception)
        return documents, error

    def render(self, name: str, report: "Report") -> str:
        return str(importlib.import_module(f"adidbg.render.{name}").report_text(report))
