"""HTML, SARIF, and `adidbg report` over stored JSON."""

import copy
import json
import random
from pathlib import Path

import pytest
from support.browser import chromium

from adidbg.errors import AdidbgError
from adidbg.heap.suppress import Suppressions, suppression_for
from adidbg.heap.suppression_file import parse_suppressions
from adidbg.render import html, sarif, text
from adidbg.render.json import report_json
from adidbg.render.read_json import read_report
from adidbg.render.summary import closing_lines
from adidbg.report.merge import StoredReport, apply_filters, merge

MARKUP = "</script><img src=x onerror=alert(1)>\x1b[2J\u202e"
SOURCE = f"""\
#include <stdlib.h>
static void poke(char *p) {{
    p[10] = 1; /* {MARKUP} */
}}
int main(void) {{
    char *old = malloc(10);
    for (int i = 0; i < 3; i++) poke(old);
    free(old);
    for (int i = 0; i < 16; i++) free(malloc(10));
    char *heir = malloc(10);
    old[0] = 2;
    free(old);
    abort();
}}
"""


@pytest.fixture(scope="module")
def folder(build, adidbg, tmp_path_factory):
    """A checkout with one run's reports."""
    folder = tmp_path_factory.mktemp("reports")
    (folder / ".git").mkdir()
    (folder / "out").mkdir()
    (folder / "my <b>.c").write_text(SOURCE)
    program = build(folder / "my <b>.c", "-w")
    files = [f"--{name}=../r.{name}" for name in ("json", "html", "sarif")]
    result = adidbg("run", *files, "--log-file=../r.log", program, MARKUP, cwd=folder / "out")
    assert result.returncode == 66
    return folder


@pytest.fixture
def document(folder):
    """With leaks, as a run with --leaks has them."""
    document = json.loads((folder / "r.json").read_text())
    stack = document["errors"][0]["block"]["allocated"]
    leak = {"kind": "MLK", "bytes": 96, "blocks": 2, "direct": True, "allocated": stack}
    document["leaks"] = [leak | {"serials": [1, 2], "pid": 1, "command": ["a"]}]
    document["summary"] = report_json(read_report(document, "test"))["summary"]
    return document


def save(path, document):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(document))
    return path


def test_html_in_a_browser(folder, tmp_path):
    visible = "[...document.querySelectorAll('.entry')].filter(e => !e.hidden).map(e => e.id)"
    background = "getComputedStyle(document.body).backgroundColor"
    with chromium(tmp_path) as page:
        page.open(folder / "r.html")
        assert page.value(visible) == ["error-1", "error-2", "error-3", "crash-4"]
        page.value("document.querySelector('button[data-kind=FMW]').click()")
        assert page.value(visible) == ["error-2"]
        page.value("document.querySelector('button[data-kind=FMW]').click(); search.focus()")
        page.call("Input.insertText", text="POKE")
        assert page.value(visible) == ["error-1"]

        shown = "document.getElementById('error-1').innerText"
        assert "p[10] = 1; /* </script><img src=x onerror=alert(1)>\\x1b[2J" in page.value(shown)
        assert "my <b>.c:3" in page.value(shown)
        assert page.value("document.querySelectorAll('img').length") == 0
        caller = "document.querySelectorAll('#error-1 .frame')[1]"
        assert "poke(old)" not in page.value(f"{caller}.innerText")
        page.value(f"{caller}.querySelector('summary').click()")
        assert "poke(old)" in page.value(f"{caller}.innerText")

        life = "[...document.querySelectorAll('#error-2 .timeline li')].map(e => e.className)"
        assert page.value(life) == ["allocated", "freed", "owner", "fault"]
        line = "document.querySelector('#error-1 .line.bad %s').style.%s"
        assert page.value(line % (".valid", "width")) == page.value(line % (".hit", "left"))
        assert page.value(line % (".valid", "width")) == "15.625%"

        light = page.value(background)
        page.value("theme.click()")
        dark = page.value(background)
        assert dark != light
        requests = [each["request"]["url"] for each in page.seen("Network.requestWillBeSent")]
        assert {url for url in requests if url != "data:,"} == {(folder / "r.html").as_uri()}
        assert not page.seen("Runtime.exceptionThrown") + page.seen("Log.entryAdded")
        scheme = {"name": "prefers-color-scheme", "value": "dark"}
        page.call("Emulation.setEmulatedMedia", features=[scheme])
        page.open(folder / "r.html")
        assert page.value(background) == dark


def test_sarif_points_into_the_repository(folder):
    log = json.loads((folder / "r.sarif").read_text())
    (run,) = log["runs"]
    results = run["results"]
    assert (log["version"], run["invocations"][0]["executionSuccessful"]) == ("2.1.0", True)
    assert [result["ruleId"] for result in results] == ["ABW", "FMW", "DFM", "CRASH"]
    assert [rule["id"] for rule in run["tool"]["driver"]["rules"]] == ["ABW", "FMW", "DFM", "CRASH"]
    assert results[0]["occurrenceCount"] == 3
    assert results[0]["locations"][0]["physicalLocation"] == {
        "artifactLocation": {"uri": "my%20%3Cb%3E.c", "uriBaseId": "SRCROOT"},
        "region": {"startLine": 3},
    }
    flow = results[1]["codeFlows"][0]["threadFlows"][0]["locations"]
    lines = [step["location"]["physicalLocation"]["region"]["startLine"] for step in flow]
    assert lines == [6, 8, 10, 11]


def test_a_failed_run_looks_clean_in_no_format(adidbg, tmp_path):
    adidbg("run", "--html=h", "--sarif=s", "--json=j", "./missing", cwd=tmp_path)
    (run,) = json.loads((tmp_path / "s").read_text())["runs"]
    assert "results" not in run
    assert not run["invocations"][0]["executionSuccessful"]
    assert "Checking failed" in (tmp_path / "h").read_text()
    result = adidbg("report", tmp_path / "j")
    assert (result.returncode, "SUMMARY" in result.stdout) == (125, False)


def test_reading_and_writing_again_loses_nothing(adidbg, folder, document, tmp_path):
    again = adidbg("report", "../r.json", "--html", "-", cwd=folder / "out")
    assert (again.returncode, again.stdout) == (66, (folder / "r.html").read_text())
    assert report_json(read_report(document, "test")) == document
    document["later"] = document["errors"][0]["stack"][0]["later"] = document["summary"]["x"] = [1]
    path = tmp_path / "windows.json"
    path.write_text(json.dumps(document, indent=2), encoding="utf-8-sig", newline="\r\n")
    assert json.loads(adidbg("report", path, "--json", "-").stdout) == document


def test_merging_across_machines(adidbg, folder, document, tmp_path):
    other = json.loads(json.dumps(document).replace(str(folder), "/builds/7"))
    other["errors"][2]["stack"][0]["line"] = 99
    first = save(tmp_path / "one/r.json", document)
    save(tmp_path / "two/r.json", other)
    save(tmp_path / "two/compile_commands.json", [])
    for _ in range(2):  # the second time, the output is among the files
        result = adidbg("report", tmp_path, first, "--json", tmp_path / "all.json")
    merged = json.loads((tmp_path / "all.json").read_text())
    counts = [(error["kind"], error["count"]) for error in merged["errors"]]
    assert counts == [("ABW", 6), ("FMW", 2), ("DFM", 1), ("DFM", 1)]
    assert [(leak["bytes"], leak["blocks"]) for leak in merged["leaks"]] == [(192, 4)]
    assert (merged["coverage"]["processes"], len(merged["runs"])) == (2, 2)
    assert "ERROR 5 (MLK" in result.stdout
    assert adidbg("report", first, "--json", first).returncode == 125
    assert json.loads(first.read_text()) == document


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ('{"schema": 1, "errors": [', "line 1"),
        ("[" * 100_000, "not whole JSON"),
        ("[]", "not an adidbg report"),
        ('{"schema": 2, "errors": []}', "schema 2"),
        ('{"schema": 1, "errors": [{"kind": 3}]}', "errors[0].kind is not"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(adidbg, tmp_path, content, cause):
    (tmp_path / "bad.json").write_text(content)
    result = adidbg("report", tmp_path / "bad.json")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (125, "", 1)
    assert cause in result.stderr


def slots(value):
    """Each container in a document, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from slots(value[key])


def rendered(document):
    stored = StoredReport("test", document, read_report(document, "test"))
    rules = parse_suppressions(b"{\nn\nMemcheck:Free\n...\nfun:x*\nsrc:y:1\n}", "test")
    report = apply_filters(merge([stored, stored]), Suppressions(rules), 0).report
    lines = closing_lines(report)
    for error in report.errors:
        lines += text.error_lines(error, 1, name_process=True) + suppression_for(error)
    return "\n".join(lines), sarif.report_text(report), html.report_text(report)


def test_damaged_reports_render_or_are_refused(document):
    chance = random.Random(4)
    odd = [None, True, -1, 0, 7, 1 << 90, 1e999, "", "0x0", "\ud800\0", "/dev/zero", [], {}, [[]]]
    refused = 0
    for _ in range(600):
        damaged = copy.deepcopy(document)
        container, key = chance.choice(list(slots(damaged)))
        container[key] = chance.choice(odd)
        try:
            rendered(damaged)
        except AdidbgError:
            refused += 1
    assert 100 < refused < 550


def test_the_programs_text_stays_text(folder, document):
    for container, key in slots(document):
        if key in ("function", "file", "module", "symbol", "path", "note", "routine"):
            container[key] = MARKUP
    document["warnings"] = document["notes"] = [MARKUP + "[link](1) {0}"]
    plain, log, page = rendered(document)
    words = [container[key] for container, key in slots(json.loads(log)) if key == "text"]
    for output in (plain, page, "".join(words), Path(folder / "r.log").read_text()):
        assert "\x1b" not in output
        assert "\u202e" not in output
    assert "<img" not in page
    assert page.count("</script>") == 1
    assert any(each.endswith(r"\[link\](1) {{0}}") for each in words)
