"""`adidbg report`: merges stored reports, and writes them in any format."""

import json
from collections.abc import Sequence

from adidbg.cli.options import add_error_exitcode, add_reports, debug_dirs, destinations
from adidbg.cli.parser import Parser
from adidbg.errors import STATUS_FAILED, AdidbgError, as_failure
from adidbg.heap.suppress import Suppressions
from adidbg.model import Report
from adidbg.render.findings import findings
from adidbg.report.merge import Document, apply_filters, find_sources, load, mark_wrappers, merge
from adidbg.report.writer import FORMATS, ReportWriter
from adidbg.verbose import verbose


class _MergedWriter(ReportWriter):
    document: Document | None = None

    def render(self, name: str, report: Report) -> str:
        if name == "json" and self.document:
            return json.dumps(self.document | {"failure": report.failure}, indent=1)
        return super().render(name, report)


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "report",
        "[OPTIONS] FILE_OR_DIR...",
        "Merges JSON reports and the record folders of `adidbg env` into one report, with each"
        " error once. Directories are searched for both.",
    )
    parser.add_argument("names", nargs="+", metavar="FILE_OR_DIR", help="- is stdin")
    add_reports(parser)
    add_error_exitcode(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="only errors and warnings")
    options = parser.parse_intermixed_args(arguments)
    outputs = [path for name in FORMATS if (path := getattr(options, name))]
    if options.log_file is None and "-" not in outputs:
        options.log_file = "-"
    sources = find_sources(options.names, outputs)
    verbose.say(f"merging {[source.path for source in sources]}")
    inputs = [*options.suppressions, *(source.path for source in sources)]
    reports = _MergedWriter(destinations(options), quiet=options.quiet, inputs=inputs)
    try:
        suppressions = Suppressions.read(options.suppressions)
        merged = merge(load(sources, debug_dirs(options)))
        if merged is None:
            raise AdidbgError(
                f"there is no report in {', '.join(options.names)}",
                "name files that --json wrote, or record folders of `adidbg env`",
            )
        if options.alloc_fn:
            mark_wrappers(merged, options.alloc_fn)
        _, reports.document, report = apply_filters(merged, suppressions, options.max_errors)
    except Exception as exception:
        error = as_failure(exception)
        reports.write_documents(Report((), None, 0, failure=str(error)))
        raise error from None
    try:
        for finding in findings(report):
            reports.write_event(finding.source, report.coverage.processes > 1)
    except Exception as exception:
        report = report._replace(failure=str(as_failure(exception)))
    reports.finish(report)
    if report.failure:
        return STATUS_FAILED
    return int(options.error_exitcode) if report.errors or report.leaks else 0
