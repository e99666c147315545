"""Valgrind's suppression files: reading them, matching them, and writing them."""

import json
import random
import re

import pytest
from support.debuggers import checked_gdb
from support.paths import PROGRAMS
from support.programs import run

from adidbg.abi.operations import Operation
from adidbg.errors import AdidbgError
from adidbg.heap.suppress import Suppressions, suppression_for
from adidbg.heap.suppression_file import parse_suppressions
from adidbg.model import Access, Blame, Frame, HeapError, Kind, Leak, Stack

FILE = """\
# known in zlib
{
   one
   Memcheck:Addr4
   fun:inner
   ...
   obj:*/app
}
{
   two
   Memcheck:Param
   socketcall.sendto(msg)
   fun:send*
}
{
   three
   Memcheck:Leak
   match-leak-kinds: definite,possible
   fun:malloc
   src:app.c:7
}
"""
STACK = Stack(
    (
        Frame("inner", "/src/app.c", 7, "/bin/app", 0),
        Frame("ns::outer(int)", "/src/app.c", 20, "/bin/app", 0, symbol="_ZN2ns5outerEi"),
        Frame(None, None, None, "/usr/lib/libz.so.1", 0),
        Frame("main", "/src/app.c", 30, "/bin/app", 0),
    )
)


def error(size=4, routine=None, stack=STACK):
    access = Access(Operation.READ, 0, size, 0, 2, 3, routine)
    return HeapError(Kind.ABR, False, access, stack, Blame(), (), 1, 1, ())


def covers(text, event):
    return Suppressions(parse_suppressions(text.encode(), "test")).cover(event)


def entry(lines):
    return "\n".join(["{", "name", *lines.split(), "}"])


def entries(text):
    return re.findall(r"^\{\n.*?^\}\n", text, re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def six(build):
    return build(PROGRAMS / "six_errors.cpp", "-w", "-pthread")


@pytest.fixture(scope="module")
def generated(adidbg, six):
    found = entries(adidbg("run", "--gen-suppressions", six).stderr)
    assert len(found) == 6
    return found


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("Memcheck:Addr4 fun:inner", True),
        ("Memcheck:Addr8 fun:inner", False),
        ("Memcheck:Free fun:inner", False),
        ("Memcheck:Value4 fun:inner", False),
        ("Helgrind:Addr4 fun:inner", False),
        ("Addrcheck,Memcheck:Addr4 fun:inner.part.0", True),
        ("Memcheck:Addr4 fun:main", False),
        ("Memcheck:Addr4 fun:memcpy fun:inner", False),
        ("Memcheck:Addr4 fun:i?ner fun:_ZN2ns* obj:/lib/libz.so* fun:main", True),
        ("Memcheck:Addr4 fun:inner fun:main", False),
        ("Memcheck:Addr4 ... fun:ns::outer(int) fun:??? ... fun:main fun:__libc_start_main", True),
        ("Memcheck:Addr4 ... fun:main fun:other", False),
        ("Memcheck:Addr4 ... obj:*libc*", False),
        ("Memcheck:Addr4 src:app.c:7 src:a*.c", True),
        ("Memcheck:Addr4 src:app.c:8", False),
        ("Memcheck:Addr4 fun:[i]nn*", False),
    ],
)
def test_matching(lines, expected):
    assert covers(entry(lines), error()) is expected


def test_the_routine_may_be_named_or_left_out():
    copy = error(100, "memcpy")
    for top in ("fun:memmove", "fun:memcpy@@GLIBC_2.14", "fun:__memcpy_chk", "obj:*vgpre*", ""):
        assert covers(entry(f"Memcheck:Addr8 {top} fun:inner"), copy), top
    assert not covers(entry("Memcheck:Addr8 fun:strlen fun:inner"), copy)


def test_leaks_match_by_kind():
    leak = Leak(8, 1, True, STACK, 1, ())
    assert covers(FILE, leak)
    assert not covers(FILE, leak._replace(direct=False))
    assert covers(entry("Memcheck:Leak fun:_Znam fun:inner"), leak._replace(direct=False))
    assert covers("\n".join(suppression_for(leak)), leak)
    from_caller = leak._replace(allocated=Stack(STACK.frames[1:]))
    assert not covers("\n".join(suppression_for(from_caller)), leak)


@pytest.mark.parametrize(
    "data",
    [
        FILE.replace("\n", "\r\n").encode(),
        FILE.encode("utf-8-sig"),
        FILE.encode("utf-16"),
        FILE.replace("   ", "\t").replace("\n", " \t\n\n").encode(),
        FILE.replace("   fun:inner", "  # why\n fun:inner  # because").rstrip().encode(),
        (FILE + entry("Helgrind:Race odd") + "\n" + entry("Memcheck:Jump fun:f")).encode(),
    ],
)
def test_forms_of_one_file(data):
    expected = parse_suppressions(FILE.encode(), "test")
    assert len(expected) == 3
    assert parse_suppressions(data, "test") == expected


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("# known", "known", 1),
        ("fun:inner", "func:inner", 5),
        ("   one\n", "", 4),
        ("Memcheck:Addr4", "Addr4", 4),
        ("app\n}\n", "app\n", 8),
        ("app.c:7\n}", "app.c:7", 15),
        ("   socketcall.sendto(msg)\n", "", 12),
        ("definite,", "definate,", 18),
        ("fun:send*", "...", 14),
    ],
)
def test_a_malformed_file_is_refused_by_line(old, new, line):
    with pytest.raises(AdidbgError, match=f"^test, line {line}: expected"):
        parse_suppressions(FILE.replace(old, new).encode(), "test")


def test_damaged_files_load_or_are_refused():
    chance = random.Random(4)
    loaded = 0
    for _ in range(3000):
        data = bytearray(FILE.encode())
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(data))
            noise = chance.choice([chance.randbytes(2), b"", b"\n", b"*[", b"\n...\n", b"\n}\n"])
            data[at : at + chance.choice([0, 1, 9])] = noise
        try:
            Suppressions(parse_suppressions(bytes(data), "test")).cover(error())
            loaded += 1
        except AdidbgError as refusal:
            assert re.match(r"test, line \d+", str(refusal))
    assert 100 < loaded < 2900


def test_wildcards_do_not_backtrack():
    deep = Stack((Frame("a" * 200, None, None, None, 0),) * 64)
    assert not covers(entry("Memcheck:Addr4 " + "... fun:a* " * 30 + "fun:b"), error(stack=deep))
    assert not covers(entry("Memcheck:Addr4 fun:" + "*a" * 40 + "*b"), error(stack=deep))


def test_odd_names_survive_generation():
    odd = error(stack=Stack((Frame("a\n}\x1b[2J #@x", None, None, None, 0),)))
    lines = suppression_for(odd)
    assert all(line.isprintable() for line in lines)
    assert covers("\n".join(lines), odd)


def test_each_generated_entry_covers_its_error_alone(adidbg, six, generated, tmp_path):
    stored, file = tmp_path / "all.json", tmp_path / "one.supp"
    adidbg("run", "--json", stored, six)
    kinds = [each["kind"] for each in json.loads(stored.read_text())["errors"]]
    for index, text in enumerate(generated):
        file.write_text(text)
        left = json.loads(adidbg("report", stored, "--suppressions", file, "--json", "-").stdout)
        assert [each["kind"] for each in left["errors"]] == kinds[:index] + kinds[index + 1 :]
        assert left["summary"] == {"unique": 5, "total": 5, "suppressed": 1}


def test_entries_that_memcheck_wrote_apply(adidbg, six, tmp_path):
    log = run(["valgrind", "-q", "--gen-suppressions=all", six]).stderr
    (tmp_path / "theirs.supp").write_text("".join(entries(log)))
    result = adidbg("run", "--suppressions", tmp_path / "theirs.supp", six)
    assert result.returncode == 0, log + result.stderr
    assert "SUMMARY: 0 unique" in result.stderr
    assert "; 6 suppressed" in result.stderr


@pytest.mark.parametrize("flags", [("-O1",), ("-O2", "-s")])
def test_entries_that_memcheck_wrote_for_awkward_stacks_apply(adidbg, build, tmp_path, flags):
    program = build(PROGRAMS / "memcheck/awkward_stacks.cpp", "-w", "-pthread", *flags)
    log = run(["valgrind", "-q", "--leak-check=full", "--gen-suppressions=all", program]).stderr
    (tmp_path / "theirs.supp").write_text("".join(entries(log)))
    result = adidbg("run", "--leaks", "--suppressions", tmp_path / "theirs.supp", program)
    assert result.returncode == 0, log + result.stderr
    assert int(re.search(r"(\d+) suppressed", result.stderr)[1]) >= 14


def test_frames_that_only_memcheck_has_match_only_in_their_place():
    libc = "obj:/usr/lib/x86_64-linux-gnu/libc.so.6"
    handler, *rest = STACK.frames
    signalled = Stack((handler, rest[0]._replace(interrupted=True), *rest[1:]))
    through_trampoline = entry(f"Memcheck:Addr4 fun:inner {libc} fun:_ZN2ns*")
    assert covers(through_trampoline, error(stack=signalled))
    assert covers(entry("Memcheck:Addr4 fun:inner fun:_ZN2ns*"), error(stack=signalled))
    assert not covers(through_trampoline, error())
    assert not covers(entry(f"Memcheck:Addr4 ... {libc}"), error(stack=Stack((handler,))))
    in_strdup = Stack((Frame("strdup", None, None, libc[4:], 0), *STACK.frames))
    assert not covers(entry("Memcheck:Addr4 fun:inner"), error(stack=in_strdup))


def test_a_bad_file_costs_no_run(adidbg, tmp_path):
    (tmp_path / "bad.supp").write_text("{\nname\n\x1b[2J\n}\n")
    for verb in ("run", "gdb"):
        result = adidbg(verb, "--suppressions", tmp_path / "bad.supp", "--", "echo", "ran")
        assert (result.returncode, result.stdout) == (125, "")
        assert "bad.supp, line 3" in result.stderr
        assert "\x1b" not in result.stderr


def test_gdb_passes_suppressed_errors_and_writes_reports(six, generated, tmp_path):
    (tmp_path / "known.supp").write_text("".join(generated[:3]))
    flags = ["--suppressions", tmp_path / "known.supp", "--gen-suppressions", "--max-errors=2"]
    for name in ("log-file", "json", "html", "sarif"):
        flags += [f"--{name}", tmp_path / name]
    session = checked_gdb(six, "run", "continue", "continue", flags=flags)
    assert "ERROR 1 (DFM" in session.of("run")
    assert "Memcheck:Free" in session.of("run")
    assert "exited normally" in session.of("continue", 1)
    report = json.loads((tmp_path / "json").read_text())
    assert (report["exit"]["code"], report["summary"]["suppressed"]) == (0, 3)
    assert [each["kind"] for each in report["errors"]] == ["DFM", "ABR"]
    assert re.search(r"ERROR 2.*SUMMARY: 2 unique", (tmp_path / "log-file").read_text(), re.DOTALL)
    assert "2 heap errors" in (tmp_path / "html").read_text()
    assert len(json.loads((tmp_path / "sarif").read_text())["runs"][0]["results"]) == 2


def test_quitting_gdb_at_an_error_leaves_a_report(six, tmp_path):
    checked_gdb(six, "run", flags=["--json", tmp_path / "json"])
    report = json.loads((tmp_path / "json").read_text())
    assert (report["exit"], [each["kind"] for each in report["errors"]]) == (None, ["ABR"])
