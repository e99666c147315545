"""Writes one report to all the places that the user chose.

The files are opened before the program starts, but renderers are loaded after: see `run.start`.
"""

import os
import select
import stat

from adidbg.errors import AdidbgError, as_failure
from adidbg.lean import TYPE_CHECKING, Any, Iterable, Mapping, NamedTuple
from adidbg.render.words import printable
from adidbg.verbose import verbose

if TYPE_CHECKING:
    from adidbg.model import Crash, HeapError, Leak, Report
    from adidbg.render.statements import Statements

# Each is an option, a field of `Destinations`, and a module of `render` with `report_text`.
FORMATS = ("json", "html", "sarif")
_STREAMS = {"-": 1, "/dev/stdout": 1, "/dev/stderr": 2}


def _renderer(name: str) -> Any:
    return __import__(f"adidbg.render.{name}", fromlist=["report_text"])


class Output:
    """A report's destination, opened before the program runs. A path of None is stderr.

    A failed write is only noted in `problem`, because the program must be seen to its end.
    """

    def __init__(self, path: str | None) -> None:
        self.name = path or "stderr"
        self.problem: AdidbgError | None = None
        # Opening these again would truncate, or write over, what the program puts there.
        self.is_stream = path is None or path in _STREAMS
        if path is None or path in _STREAMS:
            self._fd = _STREAMS.get(path or "", 2)
            return
        try:
            self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        except OSError as error:
            raise self._refusal(error) from None

    @classmethod
    def of_descriptor(cls, fd: int, name: str) -> "Output":
        output = cls(None)
        output.name, output._fd = name, fd
        return output

    @staticmethod
    def names_stream(path: str) -> bool:
        return path in _STREAMS or path.startswith(("/dev/fd/", "/proc/self/fd/"))

    def is_file(self, path: str | None) -> bool:
        """Whether this is the regular file at `path`."""
        try:
            status = os.fstat(self._fd)
            same = path is not None and os.path.samestat(status, os.stat(path))
        except OSError:
            return False
        return same and stat.S_ISREG(status.st_mode) and not self.is_stream

    def shares_stderr(self) -> bool:
        return self.shares(Output(None))

    def shares(self, other: "Output") -> bool:
        try:
            return os.path.sameopenfile(self._fd, other._fd)
        except OSError:
            return False

    def empty(self) -> None:
        if not self.is_stream and stat.S_ISREG(os.fstat(self._fd).st_mode):
            os.ftruncate(self._fd, 0)
            self.problem = None

    def write(self, lines: Iterable[str]) -> None:
        data = "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace")
        while data and not self.problem:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:  # the program shares the stream, and may make it non-blocking
                select.select([], [self._fd], [])
            except OSError as error:
                self.problem = self._refusal(error)

    def _refusal(self, error: OSError) -> AdidbgError:
        return AdidbgError(
            f"the report cannot be written to {self.name} ({error.strerror})",
            "choose a file that you can write, in a directory that exists and has room",
        )


class Destinations(NamedTuple):
    log_file: str | None = None  # None is stderr
    json: str | None = None
    html: str | None = None
    sarif: str | None = None
    gen_suppressions: bool = False
    full_stacks: bool = False

    @property
    def has_documents(self) -> bool:
        return any(getattr(self, name) for name in FORMATS)

    def error_lines(
        self,
        error: "HeapError | Leak",
        number: int,
        *,
        name_process: bool,
        partner: int | None = None,
    ) -> list[str]:
        """`partner` is the error of the same statement that has been shown."""
        from adidbg.model import Leak
        from adidbg.render import text

        if isinstance(error, Leak):
            lines = text.leak_lines(error, number, name_process=name_process)
        elif partner:
            lines = text.partner_lines(error, number, partner)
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

    def __init__(
        self,
        where: Destinations,
        *,
        quiet: bool,
        inputs: Iterable[str] = (),
        others: Mapping[str, Output] | None = None,
    ) -> None:
        """`others` are opened already, and go by their options. One may be the "log-file"."""
        others = others or {}
        self._where = where
        self._quiet = quiet
        self._errors = 0
        self._statements: Statements | None = None
        if where.full_stacks:
            from adidbg.render.stacks import style

            style.full = True
        self._log = others.get("log-file") or Output(where.log_file)
        paths = {name: path for name in FORMATS if (path := getattr(where, name)) is not None}
        self._documents = {name: Output(path) for name, path in paths.items()}
        outputs = {"log-file": self._log, **others, **self._documents}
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
        for name in ("summary", *self._documents):
            _renderer(name)

    def log(self, lines: Iterable[str]) -> None:
        """What a log file cannot take goes to stderr, so that a full disk loses no error."""
        lines = list(lines)
        self._log.write(lines)
        if self._log.problem and not self._log.is_stream:
            Output(None).write(lines)

    def write_event(self, event: "HeapError | Leak | Crash", in_child: bool) -> None:
        from adidbg.model import Crash, HeapError
        from adidbg.render import text
        from adidbg.render.statements import Statements

        if isinstance(event, Crash):
            lines = text.crash_lines(event, name_process=in_child)
        else:
            self._errors += 1
            self._statements = self._statements or Statements()
            number, partner = self._errors, None
            if isinstance(event, HeapError):
                partner = self._statements.partner(event, number)
            lines = self._where.error_lines(event, number, name_process=in_child, partner=partner)
        self.log([*lines, ""])

    def closing_lines(self, report: "Report") -> list[str]:
        from adidbg.render.summary import closing_lines

        return closing_lines(report, quiet=self._quiet)

    def finish(self, report: "Report") -> None:
        try:
            self.log(self.closing_lines(report))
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
        return str(_renderer(name).report_text(report))
