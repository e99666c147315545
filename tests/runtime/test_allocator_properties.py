"""The tagged heap against a simple model, over generated scripts of allocations and probes."""

import json
from dataclasses import dataclass, field
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.paths import PROGRAMS

from adidbg.abi.memory_map import HEAP_LIMIT, LINE, VERSION_SHIFT
from adidbg.abi.state import VERSION_FIRST, VERSION_LAST

MALLOC, CALLOC, MEMALIGN, POSIX_MEMALIGN = range(4)
READ, WRITE, FREE = range(3)

sizes = st.one_of(
    st.sampled_from([0, 1, 24, 63, 64, 65, 127, 128, 129, 1024, 4096, 131072, 131073, 2 << 20]),
    st.integers(1, 200),
    st.integers(1, 9000),
)
picks = st.integers(0, 1 << 16)
steps = st.one_of(
    st.tuples(st.just("allocate"), st.integers(0, 3), sizes, st.sampled_from([16, 128, 4096])),
    st.tuples(st.just("fill"), st.integers(1, 200), st.integers(2, 40)),
    st.tuples(st.just("churn"), st.integers(1, 200), st.integers(10, 120)),
    st.tuples(st.just("resize"), picks, sizes.filter(bool)),
    st.tuples(st.just("free"), picks),
    st.tuples(st.just("probe"), picks, picks, st.sampled_from([READ, WRITE, FREE])),
    st.tuples(st.just("edge"), picks, st.sampled_from([-1, 0, 7]), st.sampled_from([READ, WRITE])),
)


@dataclass
class Script:
    lines: list = field(default_factory=list)
    sizes: list = field(default_factory=list)
    live: list = field(default_factory=list)
    freed: list = field(default_factory=list)

    def allocate(self, how, size, alignment):
        self.live.append(len(self.sizes))
        self.lines.append(("a", len(self.sizes), how, size, alignment))
        self.sizes.append(size)

    def fill(self, size, count):
        for _ in range(count):
            self.allocate(MALLOC, size, 16)

    def churn(self, size, count):
        for _ in range(count):
            self.allocate(MALLOC, size, 16)
            self.free(-1)

    def resize(self, pick, size):
        if self.live:
            old = self.live.pop(pick % len(self.live))
            self.live.append(len(self.sizes))
            self.lines.append(("r", old, len(self.sizes), size, 0))
            self.sizes.append(size)

    def free(self, pick):
        if self.live:
            self.freed.append(self.live.pop(pick % len(self.live)))
            self.lines.append(("f", self.freed[-1], 0, 0, 0))

    def probe(self, pick, position, how):
        """Inside any block, live or freed. A live block's start is never freed this way."""
        candidates = self.freed + self.live
        if candidates:
            block = candidates[pick % len(candidates)]
            offset = position % max(self.sizes[block], 1)
            if how == FREE and block in self.freed:
                offset = 0
            if self.sizes[block] and (how != FREE or offset or block in self.freed):
                self.lines.append(("p", block, len(self.lines) + 1, offset, how))

    def edge(self, pick, distance, how):
        if self.live:
            block = self.live[pick % len(self.live)]
            offset = distance if distance < 0 else self.sizes[block] + distance
            self.lines.append(("p", block, len(self.lines) + 1, offset, how))


def heap_offset(address):
    return address % HEAP_LIMIT


def version_of(address):
    return address >> VERSION_SHIFT & 15


def step_of(error):
    digits = [f["function"] for f in error["stack"] if f["function"] in ("zero", "one")]
    return int("".join("1" if digit == "one" else "0" for digit in digits), 2)


class Model:
    """Replays a script with the addresses that the allocator gave."""

    def __init__(self, script, output):
        self.sizes = script.sizes
        self.answers = iter(output.splitlines())
        self.address = {}
        self.live = set()

    def born(self, block, alignment):
        address, usable = map(int, next(self.answers).split())
        assert address % max(alignment, LINE) == 0
        assert usable == self.sizes[block]
        assert VERSION_FIRST <= version_of(address) <= VERSION_LAST
        self.address[block] = address
        self.live.add(block)

    def assert_neighbours_differ(self):
        order = sorted(self.live, key=lambda block: heap_offset(self.address[block]))
        for left, right in pairwise(order):
            end = heap_offset(self.address[left]) + max(self.sizes[left], 1)
            gap = heap_offset(self.address[right]) - end
            assert gap >= 0, "blocks overlap"
            if gap < LINE:
                assert version_of(self.address[left]) != version_of(self.address[right])

    def owner(self, address):
        """The live block that starts where this pointer does, whatever its version."""
        same = (b for b in self.live if heap_offset(self.address[b]) == heap_offset(address))
        return next(same, None)

    def judge(self, block, offset, how, error):
        address, size = self.address[block], self.sizes[block]
        if block in self.live and how != FREE and 0 <= offset < size:
            assert error is None
            return
        assert error is not None, f"missed: block {block} at {offset}"
        kind = (("ABR", "ABW", "BFM") if block in self.live else ("FMR", "FMW", "DFM"))[how]
        # Where two blocks could be meant the report must say so, and name the true one too.
        named = [error["block"], *([error["alternative"]] if error["doubt"] else [])]
        blamed = [(int(b["address"], 16), b["offset"]) for b in named if b]
        assert (address, offset) in blamed
        if not error["doubt"]:
            assert (error["kind"], error["block"]["size"]) == (kind, size)
            assert error["block"]["state"] == ("live" if block in self.live else "freed")
            assert error["stale"] == (block not in self.live and self.owner(address) is not None)


@pytest.fixture(scope="module")
def interpreter(build):
    return build(PROGRAMS / "heap_script.c", "-O0")


@settings(
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.lists(steps, min_size=25, max_size=70), st.integers(0, 1000))
def test_heap_agrees_with_the_model(adidbg, interpreter, plan, seed):
    script = Script()
    for name, *arguments in plan:
        getattr(script, name)(*arguments)
    report = interpreter.with_name("report.json")
    text = "".join(" ".join(map(str, line)) + "\n" for line in script.lines)
    result = adidbg("run", "-q", "--seed", str(seed), "--json", report, interpreter, input=text)
    document = json.loads(report.read_text())
    assert document["exit"]["code"] == 0, result.stdout[-200:]
    errors = {step_of(error): error for error in document["errors"]}

    model = Model(script, result.stdout)
    for operation, block, a, b, c in script.lines:
        if operation == "a":
            model.born(block, c if a >= MEMALIGN else 16)
        elif operation == "r":
            model.live.remove(block)
            model.born(a, 16)
        elif operation == "f":
            model.live.remove(block)
        else:
            model.assert_neighbours_differ()
            model.judge(block, b, c, errors.pop(a, None))
    model.assert_neighbours_differ()
    assert not errors
