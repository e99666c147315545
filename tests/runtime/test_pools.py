"""Custom allocators that use adi.h, protected blocks, and the guard engine."""

import json
import re

import pytest
from support.debuggers import checked_gdb, line_of
from support.markers import CASES
from support.paths import PROGRAMS, TESTS
from support.programs import run

EXAMPLES = TESTS.parent / "examples"
POOLS = PROGRAMS / "pool_shapes.c"
GUARDS = PROGRAMS / "guard_shapes.c"
PLAIN = PROGRAMS / "plain_pool.cpp"
GUARD = ("--engine", "guard")

EXERCISED = ["ABW overflow", "FMR late read", "DFM double free", "BFM interior free"]
PROTECTED = ["PMW protected write", "PMW second culprit", "PMW protected buffer"]
ANY_VERSION = ["PMW own version", "PMW outer version", "PMW no version"]
ANY_VERSION += ["PMW from the line before", "PMW in a large block"]


@pytest.fixture(scope="module")
def include(adidbg):
    return f"-I{adidbg('path', 'include').stdout.strip()}"


@pytest.fixture(scope="module")
def pools(build, include):
    return build(POOLS, include, f"-I{CASES}", "-w", "-pthread")


@pytest.fixture(scope="module")
def guards(build):
    return build(GUARDS, f"-I{CASES}", "-w", "-pthread")


@pytest.fixture
def check(adidbg, tmp_path):
    """The report of a program that must run to its end."""

    def check(*arguments):
        result = adidbg("run", "--json", tmp_path / "report.json", *arguments)
        report = json.loads((tmp_path / "report.json").read_text())
        assert report["exit"] == {"code": 0, "signal": None}, result.stderr
        return report | {"text": result.stderr, "stdout": result.stdout}

    return check


def found(report, source):
    """Each error's kind, with the comment on its innermost line in `source`."""
    lines = source.read_text().splitlines()
    return [
        f"{error['kind']} {lines[frame['line'] - 1].partition('// ')[2]}"
        for error in report["errors"]
        for frame in [next(f for f in error["stack"] if f["file"] == str(source))]
    ]


@pytest.mark.parametrize(
    ("name", "late"), [("pool_freelist", "FMW"), ("pool_arena", "FMR"), ("pool_fixed", "FMR")]
)
def test_an_example_has_its_two_bugs_until_mended(name, late, build, include, check):
    source = EXAMPLES / f"{name}.c"
    report = check(build(source, include))
    assert found(report, source) == ["ABW overflow", f"{late} use after free"]
    assert report["errors"][1]["block"]["freed"][0]["file"] == str(source)

    fixed = build(source, include, "-DFIXED", "-O2", "-no-pie", "-Wall", "-Wextra", "-Werror")
    report = check(fixed)
    assert (report["errors"], report["stdout"]) == ([], run([fixed], check=True).stdout)


@pytest.mark.parametrize(
    ("suffix", "flags"),
    [
        (".c", ["-std=c89", "-static"]),
        (".cpp", ["-std=c++98", "-O2"]),
        (".c", ["-DADI_DISABLE"]),
    ],
)
def test_the_header_changes_nothing_outside_adidbg(suffix, flags, build, include):
    source = """
        #include <discoverADI_API.h>
        #include <unistd.h>
        int main(void) {
            static char p[64];
            int same = adi_mark_malloc(p, 8) == p && adi_unversion(p) == p && adi_version(p) == p;
            adi_protect(p);
            same &= adi_memset(p, 1, 8, 3) == p && p[7] == 1 && adi_get_version(p) == 0;
            adi_unprotect(p);
            adi_mark_free(p, 8);
            return !(same && adi_clear_version(p, 8) == p);
        }"""
    strict = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]
    run([build(source, include, *flags, *strict, suffix=suffix)], check=True)


@pytest.mark.parametrize(
    ("scene", "errors"),
    [
        ("in_static", EXERCISED),
        ("in_mapping", EXERCISED),
        ("in_small_block", EXERCISED),
        ("in_large_block", EXERCISED),
        ("in_break", EXERCISED),
        ("where_the_heap_is", EXERCISED),
        ("in_segment", EXERCISED),
        ("ends_with_outer", ["FMW outlived"]),
        ("nested", ["ABW inner overflow"]),
        ("reset_without_free", ["FMW superseded"]),
        ("solaris", ["ABW other version"]),
        ("mapping_calls", ["FMW unmapped"]),
        ("churn", []),
        ("threads", []),
        ("protected", PROTECTED),
        ("protected_any_version", ANY_VERSION),
    ],
)
def test_pool(scene, errors, pools, check):
    report = check(pools, scene)
    assert found(report, POOLS) == errors, report["text"]
    assert "warning" not in report["text"]


def test_pools_keep_blocks_from_being_leaks(pools, check):
    assert [leak["bytes"] for leak in check("--leaks", pools, "reachable")["leaks"]] == [55]


def test_a_pool_that_cannot_be_stamped_says_so_and_has_its_frees_checked(pools, check):
    report = check(pools, "on_stack")
    assert found(report, POOLS) == ["DFM unstamped double free"]
    assert "it is on a stack" in report["text"]


@pytest.mark.parametrize(
    ("scene", "side", "errors"),
    [
        (
            "freed",
            "after",
            ["FMR late read", "FMW late write", "FMR another read", "FMW stale write"],
        ),
        ("padding", "after", ["ABW noticed at free", "ABW noticed at exit"]),
        ("underflow", "before", ["ABR early read", "ABW end noticed at free"]),
        ("own_handler", "after", ["ABW despite a handler", "ABW blocked thread"]),
    ],
)
def test_guard(scene, side, errors, guards, check):
    report = check(*GUARD, "--guard-side", side, guards, scene)
    assert found(report, GUARDS) == errors, report["text"]
    assert all(error["block"]["allocated"] for error in report["errors"])


def test_stepping_begins_at_a_pools_first_block(build, include, check):
    source = EXAMPLES / "pool_freelist.c"
    report = check("--engine", "step", build(source, include, "-Wl,-z,now"))
    assert found(report, source) == ["ABW overflow", "FMW use after free"]


def test_guard_pages_catch_generated_code(guards, check):
    report = check(*GUARD, guards, "generated")
    (error,) = report["errors"]
    assert (error["kind"], error["block"]["size"], error["block"]["offset"]) == ("ABW", 64, 64)
    assert "write by generated code" in report["text"]
    assert found(report, GUARDS) == ["ABW generated overflow"]
    assert "checked by guard pages" in report["text"]


def test_guard_pages_protect_a_block(pools, check):
    assert found(check(*GUARD, pools, "protected"), POOLS) == PROTECTED


@pytest.mark.parametrize("flags", [(), ("--zerofill",), GUARD])
def test_realloc_keeps_a_protection(pools, check, flags):
    report = check(*flags, pools, "protected_realloc")
    assert found(report, POOLS) == ["PMW after trimming", "PMW after growing"]
    assert [error["count"] for error in report["errors"]] == [3, 3]


def test_past_its_budget_the_guard_engine_says_so_and_goes_on(guards, check):
    report = check(*GUARD, guards, "many")
    assert report["errors"] == []
    assert "got no guard pages" in report["text"]


@pytest.mark.parametrize(
    "name",
    [
        "allocator_edges",
        "segv_write_barrier",
        "string_functions",
    ],
)
def test_clean_under_guard_pages(name, build, check):
    program = build(
        CASES / "clean" / f"{name}.c", f"-I{CASES}", "-w", "-O2", "-pthread", "-D_GNU_SOURCE"
    )
    report = check(*GUARD, program)
    assert (report["errors"], report["stdout"]) == ([], run([program], check=True).stdout)


@pytest.fixture(scope="module")
def plain_pool(build):
    return build(PLAIN)


def stops(transcript):
    """Each error's kind, with the comment on the line that the debugger showed next."""
    pattern = r"^ERROR \d+ \((\w+).*?^(?:\d+\t|-> \d+ ).*?// ([^\n]*)"
    return [
        " ".join(each) for each in re.findall(pattern, transcript.text, re.MULTILINE | re.DOTALL)
    ]


def test_adi_pool_and_adi_protect(plain_pool):
    session = checked_gdb(
        plain_pool,
        "adi pool Pool::take Pool::give --size-arg 2 --pointer-arg 2",
        *("run", "continue", "adi heap --json", "adi history --json name", "adi refs --json name"),
        *("adi check --json", "adi protect config --once", "adi status --json", "continue"),
        *("adi protect --reads config", "continue", "adi unprotect", "continue"),
    )
    assert stops(session) == [
        "ABW overflow",
        "FMW late write",
        "PMW first culprit",
        "PMW second culprit",
        "ABW padding",
    ], session.text
    assert [block["size"] for block in session.json("adi heap --json")["blocks"]] == [12, 20, 8]
    assert [block["size"] for block in session.json("adi history --json name")["blocks"]] == [8, 5]
    assert '"name": "name"' in session.of("adi refs --json name")
    assert session.json("adi check --json")["wrong_blocks"] == 0
    pools = session.json("adi status --json")["pools"]
    assert (pools["live_blocks"], pools["protected"]) == (2, [1])


def test_guard_pages_under_gdb(plain_pool):
    session = checked_gdb(
        plain_pool,
        f"break {line_of(PLAIN.read_text(), 'late write')}",
        *("run", "adi protect --once config"),
        *("continue", f"advance {line_of(PLAIN.read_text(), 'padding changed')}"),
        *("adi check --json", "continue", "continue", "continue"),
        flags=GUARD,
    )
    assert stops(session) == ["PMW first culprit", "ABW noticed", "FMR late read"], session.text
    assert [block["offset"] for block in session.json("adi check --json")["padding"]] == [12]
    assert "exited normally" in session.text


def test_a_real_crash_still_stops_gdb_under_guard_pages(guards):
    session = checked_gdb(guards, "run", flags=GUARD, args=["crash"])
    assert re.search(r"received signal SIGSEGV.*// null", session.of("run"), re.DOTALL), (
        session.text
    )
