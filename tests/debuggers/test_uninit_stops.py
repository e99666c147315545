"""With `--uninit`, debuggers stop before the load, and they and cores show the unwritten bytes."""

import shlex

import pytest
from support.cores import answers
from support.debuggers import checked, line_of
from support.paths import PROGRAMS

SOURCE = PROGRAMS / "uninit" / "stops.c"
TEXT = SOURCE.read_text()
CHECK, LARGE = "adi check --json --size 24 order", "adi check --json --size 3 large+499999"
PADDING_AND_PRICE = [{"offset": 1, "size": 3}, {"offset": 8, "size": 8}]
AROUND_THE_BYTE = [{"offset": 499999, "size": 1}, {"offset": 500001, "size": 1}]


@pytest.fixture(scope="module")
def program(build):
    return build(SOURCE, "-w")


def test_it_stops_before_each_load_and_shows_the_bytes(debugger, program):
    commands = ["run", "bt", "up", CHECK, LARGE, "adi colors order", "continue", "bt", "continue"]
    seen = checked(debugger, program, *commands, flags=["--uninit"])

    assert "a branch depends on order->price, which was never written" in seen.of("run")
    assert seen.frames() == [
        ("price_of", line_of(TEXT, "the load")),
        ("main", line_of(TEXT, "the first use")),
    ]
    assert seen.json(CHECK)["unwritten"] == PADDING_AND_PRICE
    assert seen.json(LARGE)["unwritten"] == AROUND_THE_BYTE
    assert " w???wwww ???????? wwwwwwww\n" in seen.of("adi colors order")
    assert "ERROR 2 (UMR" in seen.of("continue")
    assert seen.frames(1) == [("main", line_of(TEXT, "the second load"))]
    assert seen.exited_normally


def test_stepping_keeps_the_marks_and_finds_the_use(debugger, program):
    commands = [f"break {line_of(TEXT, 'the start')}", "run", *["next"] * 6, CHECK, "next"]
    seen = checked(debugger, program, *commands, flags=["--uninit"])

    assert seen.line("next", 5) == line_of(TEXT, "the first use")
    assert seen.json(CHECK)["unwritten"] == PADDING_AND_PRICE
    assert "ERROR 1 (UMR" in seen.of("next", 6)


def test_a_core_has_the_marks(program, adidbg, tmp_path):
    dumped, by_gdb = tmp_path / "dumped", tmp_path / "by_gdb"
    adidbg("run", "--uninit", "--dump", dumped, "--", program)
    checked("gdb", program, "run", f"gcore {shlex.quote(str(by_gdb))}", flags=["--uninit"])

    for core in dumped, by_gdb:
        small, large = answers(
            core, "adi check --json --size 24 #1", "adi check --json --size 1048576 #2"
        )
        assert small["unwritten"] == PADDING_AND_PRICE
        assert large["unwritten"][-1] == {"offset": 500001, "size": (1 << 20) - 500001}
