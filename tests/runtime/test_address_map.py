"""The heap moves out of the program's way, and checks share gs with no program."""

import re
import subprocess
from pathlib import Path

import pytest
from support.paths import PROGRAMS

from adidbg.abi.memory_map import PLACES, STATE_SIZE, VIEWS_SIZE
from adidbg.patch.variant import has_bmi2

PLACED = PROGRAMS / "placed.c"


def linked_at(address):
    return "-fPIE", "-pie", f"-Wl,-Ttext-segment={address:#x}"


def place_of_error(result):
    assert result.returncode == 66, result.stderr
    address = int(re.search(r"ERROR 1 \(ABW.* at (0x\w+)", result.stderr)[1], 16)
    return address - address % VIEWS_SIZE


@pytest.mark.parametrize(
    ("flags", "output", "place"),
    [
        (("-no-pie", "-mcmodel=large", "-Wl,--section-start=.board_ram=0x80000000"), "1\n", 0),
        (("-no-pie", "-mcmodel=medium", "-DHUGE_DATA"), "3\n", 0),
        (linked_at(0x611_0000_0000), "1\n", 0),
        (linked_at(PLACES[0] + (5 << 40)), "1\n", 1),
    ],
    ids=["segment at 2 GiB", "data beyond 2 GiB", "low code", "code in the first place"],
)
def test_a_program_is_checked_wherever_it_lies(adidbg, build, flags, output, place):
    result = adidbg("run", build(PLACED, *flags))
    assert (result.stdout, place_of_error(result)) == (output, PLACES[place])


def test_a_core_is_read_though_the_program_lies_where_the_state_would(adidbg, build, tmp_path):
    program = build(PLACED, *linked_at(PLACES[0] - STATE_SIZE))
    assert place_of_error(adidbg("run", "--dump", tmp_path / "core", program)) == PLACES[1]
    result = adidbg("core", "-ex", "errors 1", tmp_path / "core")
    assert "0 bytes after block #1" in result.stdout, result.stderr


def test_a_mapping_among_the_reserved_addresses_is_never_blamed(adidbg, build):
    program, gap = build(PLACED), f"{PLACES[0] + (5 << 40):x}"
    beside = adidbg("run", program, f"{PLACES[0] + VIEWS_SIZE:x}", "noreplace")
    assert (beside.stdout, place_of_error(beside)) == ("10\n", PLACES[0])
    refused = adidbg("run", program, gap, "noreplace")
    assert refused.stdout == "100\n" and f"could not map memory at 0x{gap}" in refused.stderr
    forced = adidbg("run", program, gap, "fixed")
    assert forced.stdout == "10\n" and "ERROR" not in forced.stderr
    assert "went unchecked from then on" in forced.stderr


@pytest.mark.skipif(
    Path("/proc/sys/kernel/randomize_va_space").read_text() == "0\n",
    reason="the first libraries then lie just below the stack's room",
)
def test_a_library_with_no_free_addresses_below_it_is_checked(adidbg, build):
    source = "void overflow(volatile char *block) { block[4] = 1; }"
    library = build(source, "-shared", "-fPIC")
    result = adidbg("run", build(PROGRAMS / "crowded_library.c"), library)
    assert result.stdout == "loaded above the reservation\n"
    assert re.search(r"ERROR 1 \(ABW.*\n +#0 overflow ", result.stderr), result.stderr


@pytest.fixture(scope="module")
def sets_gs(build):
    return build(PROGRAMS / "sets_gs.c")


def test_a_program_that_sets_gs_is_refused_by_name_or_works(adidbg, sets_gs):
    ways = ["call", *["instruction"] * (" fsgsbase" in Path("/proc/cpuinfo").read_text())]
    for way in ways:
        result = adidbg("run", "--no-gs", "--skip-module", "lib*", sets_gs, way)
        assert (result.stdout, place_of_error(result)) == ("42\n", PLACES[0])
        if has_bmi2():
            result = adidbg("run", sets_gs, way)
            assert (result.stdout, result.returncode) == ("", 125)
            assert "sets gs" in result.stderr and "--no-gs" in result.stderr
    assert place_of_error(adidbg("run", sets_gs, "restore")) == PLACES[0]


@pytest.mark.skipif(not has_bmi2(), reason="checks leave gs alone on this processor")
def test_a_sandbox_that_forbids_gs_is_named(adidbg, build):
    sandbox, program = build(PROGRAMS / "forbids_gs.c"), build(PLACED)
    result = adidbg("run", "--only", program, sandbox, program)
    assert (result.stdout, result.returncode) == ("1\n", 125)
    assert "nothing was checked: a sandbox forbids setting gs" in result.stderr


@pytest.mark.skipif(not has_bmi2(), reason="checks leave gs alone on this processor")
def test_attach_leaves_a_process_that_has_set_gs_alone(adidbg, sets_gs, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sets_gs, "call", "wait"], **pipes) as process:
        process.stdout.readline()
        result = adidbg("attach", str(process.pid), cwd=tmp_path)
        assert process.communicate("\n", timeout=60)[0] == "42\n"
    assert result.returncode == 125 and "has set gs" in result.stderr, result.stderr
