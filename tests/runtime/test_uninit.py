"""`--uninit` reports each use of unwritten bytes with their origin, and nothing else."""

import json
import re

import pytest
from support.markers import CASES
from support.paths import TESTS

PROGRAMS = TESTS / "programs" / "uninit"
USES = PROGRAMS / "uses.c"


def report_of(adidbg, tmp_path, *command, options=()):
    output = tmp_path / "report.json"
    result = adidbg("run", "--uninit", "--json", output, *options, "--", *command)
    assert output.exists(), result.stderr
    return json.loads(output.read_text()), result


def line_in(path, stack):
    return next(frame["line"] for frame in stack if frame["file"] == str(path))


def marked_uses():
    """By line: what depends on the bytes, their offset, and the line that allocated them."""
    uses = {}
    for number, text in enumerate(USES.read_text().splitlines(), 1):
        if text.endswith("// origin"):
            origin = number
        elif found := re.search(r"// use: (\w+) (\d+)$", text):
            uses[number] = found[1], int(found[2]), origin
    return uses


@pytest.fixture(scope="module")
def uses(build):
    return {level: build(USES, f"-I{CASES}", "-w", "-pthread", level) for level in ("-O0", "-O2")}


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_each_use_is_found_with_its_origin(level, uses, adidbg, tmp_path):
    report, result = report_of(adidbg, tmp_path, uses[level])

    expected, found = marked_uses(), {}
    *errors, overflow = report["errors"]
    for error in errors:
        line, block = line_in(USES, error["stack"]), error["block"]
        use = "any" if expected.get(line, "-")[0] == "any" else error["unwritten"]["use"]
        found[line] = use, block["offset"], line_in(USES, block["allocated"])
    assert found == expected, result.stderr
    assert {error["kind"] for error in errors} == {"UMR"}
    assert overflow["kind"] == "ABR"
    assert (result.returncode, report["warnings"]) == (66, [])
    if level == "-O0":
        assert "a branch depends on order->price, which was never written" in result.stderr
        assert "the system call write reads 8 bytes, including bytes that were" in result.stderr
        assert re.search(r"the bytes were loaded at\n +#0 price_of ", result.stderr)
        assert re.search(r"they were copied to .*\n +25 bytes into block", result.stderr)
        again = adidbg("report", tmp_path / "report.json", "--json", "-")
        assert [each["unwritten"] for each in json.loads(again.stdout)["errors"][:-1]] == [
            each["unwritten"] for each in errors
        ]


def test_client_requests_set_and_check_what_is_written(build, adidbg, tmp_path):
    source = PROGRAMS / "requests.c"

    report, result = report_of(adidbg, tmp_path, build(source, "-w", "-O0"))

    lines = enumerate(source.read_text().splitlines(), 1)
    expected = [("UMR", line, int(text.split()[-1])) for line, text in lines if "// at " in text]
    assert [
        (error["kind"], line_in(source, error["stack"]), error["block"]["offset"])
        for error in report["errors"]
    ] == expected, result.stderr
    assert "Assertion" not in result.stderr


def test_its_own_suppressions_cover_every_use(uses, adidbg, tmp_path):
    _, result = report_of(adidbg, tmp_path, uses["-O2"], options=["--gen-suppressions"])
    entries = re.findall(r"^\{\n.*?^\}\n", result.stderr, re.MULTILINE | re.DOTALL)
    kinds = {entry.splitlines()[2].strip() for entry in entries}
    assert kinds == {"Memcheck:Cond", "Memcheck:Value8", "Memcheck:Param", "Memcheck:Addr1"}
    # One for invalid reads must not hide a use.
    entries = [each for each in entries if "UMR in address" not in each]
    entries.append("{\n other\n Memcheck:Addr4\n fun:address\n}\n")
    (tmp_path / "known.supp").write_text("".join(entries))

    report, _ = report_of(
        adidbg, tmp_path, uses["-O2"], options=["--suppressions", tmp_path / "known.supp"]
    )

    assert [error["stack"][0]["function"] for error in report["errors"]] == ["address"]


def test_a_static_program_starts(build, adidbg):
    program = build("int main(void) { return 3; }", "-static")
    assert adidbg("run", "--uninit", "--", program).returncode == 3


def test_no_use_is_reported_without_the_option(uses, adidbg):
    assert re.findall(r"ERROR \d+ \((\w+)", adidbg("run", "--", uses["-O2"]).stderr) == ["ABR"]


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_harmless_loads_are_not_reported(level, build, adidbg, tmp_path):
    flags = f"-I{CASES}", "-w", "-std=c++17", "-pthread", level
    report, result = report_of(adidbg, tmp_path, build(PROGRAMS / "harmless.cpp", *flags))
    assert (result.returncode, report["errors"], report["warnings"]) == (0, [], []), result.stderr


@pytest.mark.parametrize(
    ("writer", "words"),
    [
        ("unchecked", "code without checks"),
        ("generated", "generated code"),
        ("io_uring", "io_uring"),
        ("ioctl", "an ioctl"),
        ("stack", "stack is in the heap"),
    ],
)
def test_beside_an_unseen_writer_only_words_are_reported(writer, words, build, adidbg, tmp_path):
    source = PROGRAMS / "unseen_writers.c"
    program = build(source, f"-I{CASES}", "-w", f"-D{writer.upper()}")

    report, result = report_of(adidbg, tmp_path, program, writer)

    lines = source.read_text().splitlines()
    used = [lines[line_in(source, error["stack"]) - 1] for error in report["errors"]]
    assert [text.endswith("// the word") for text in used] == [True], result.stderr
    assert any(words in each and "not reported" in each for each in report["warnings"])


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "--uninit", "--engine", "guard", "true"],
        ["run", "--uninit", "--checks", "writes", "true"],
        ["run", "--uninit", "--zerofill", "true"],
        ["run", "--uninit", "--no-gs", "true"],
        ["env", "--uninit", "records"],
    ],
)
def test_what_it_cannot_work_with_is_refused(arguments, adidbg):
    result = adidbg(*arguments)
    assert result.returncode == 125
    assert result.stderr.startswith("adidbg: --uninit ")
