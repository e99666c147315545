"""Memory follows the live data, and what the allocator does for that harms no block."""

import re
from pathlib import Path

import pytest
from support.paths import PROGRAMS, ROOT

MIB = 1024  # programs print KiB


@pytest.fixture(scope="module")
def memory(build):
    return build(ROOT / "benchmarks" / "memory.c", "-O1", "-pthread")


# Each would take over 300 MiB if nothing were given back.
@pytest.mark.parametrize(
    "work", ["handoff 30 10000", "classes 300 4096", "keepers 300 4096", "sparse 4000 100000"]
)
def test_little_live_data_takes_little_memory(adidbg, memory, work):
    result = adidbg("run", memory, *work.split())
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) < 120 * MIB


def test_spans_change_hands_safely(adidbg, build):
    program = build(PROGRAMS / "changing_hands.c", "-O1", "-fno-builtin", "-pthread")
    result = adidbg("run", "--quarantine", "1M", program)
    assert result.returncode == 0, result.stderr


def test_barely_touched_blocks_go_through_a_fork(adidbg, build):
    result = adidbg("run", build(PROGRAMS / "wide_blocks.c", "-O1"))
    assert result.returncode == 0, result.stderr
    in_child, in_parent = map(int, result.stdout.split())
    has_swap = len(Path("/proc/swaps").read_text().splitlines()) > 1
    assert has_swap or max(in_child, in_parent) < 100 * MIB


def test_the_rss_of_a_growing_heap_counts_old_pages_once(adidbg, build):
    def memory_use(*arguments):
        result = adidbg("run", program, *arguments)
        assert result.returncode == 0, result.stderr
        return {name: int(kib) for name, kib in re.findall(r"(\w+): +(\d+) kB", result.stdout)}

    program = build(PROGRAMS / "growing_heap.c", "-O0")
    plain, in_every_view = memory_use(), memory_use("remap")
    assert plain["Pss"] > 200 * MIB
    if min(use["ShmemPmdMapped"] / use["Rss"] for use in (plain, in_every_view)) < 0.75:
        pytest.skip("the kernel gave few huge pages")
    assert plain["Rss"] < in_every_view["Rss"] / 2
