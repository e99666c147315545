"""Which block is blamed, for evidence laid out by hand and for heaps that a model generates."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adidbg.abi.journal import Error
from adidbg.abi.operations import Family, Operation
from adidbg.heap.address import FORMAT_1
from adidbg.heap.diagnose import check_pointer, diagnose
from adidbg.heap.evidence import SlotBlock
from adidbg.model import Doubt, Kind, Verdict

SLOT = 128


def at(slot, byte, version):
    return FORMAT_1.pointer(0x10000 + slot * SLOT + byte, version)


def block(slot, version, size=SLOT, *, age=0, live=None, depth=3, family=Family.MALLOC):
    live = age == 0 if live is None else live
    offset = 0x10000 + slot * SLOT
    record = 100 * slot - age, size, version, live, family, 1, 2
    return SlotBlock(at(slot, 0, version), offset, SLOT, age, depth, *record)


def write(address, blocks, *, size=4, bad=None, base=0):
    error = Error(address, size, bad or address, base, 0, Operation.WRITE, 0, 0, 0, 1, 1, 1)
    return diagnose(FORMAT_1, error, blocks)


def free(address, blocks, family=Family.MALLOC):
    return diagnose(
        FORMAT_1, Error(address, 0, address, 0, 0, Operation.FREE, 0, 0, family, 1, 1, 1), blocks
    )


def test_padding_of_a_live_block():
    own = block(1, 5, 40)
    kind, finding = write(at(1, 38, 5), [own], bad=at(1, 40, 5))
    assert (kind, finding.block, finding.owner) == (Kind.ABW, own, None)


def test_stale_pointer_names_the_new_owner():
    old, new = block(1, 5, age=1), block(1, 6)
    kind, finding = write(at(1, 8, 5), [new, old])
    assert (kind, *finding) == (Kind.FMW, Verdict.STALE, old, new, None, None)


@pytest.mark.parametrize("address", [at(2, 0, 5), at(2, 100, 5), at(0, 124, 5)])
def test_overflow_into_a_neighbour(address):
    own = block(1, 5)
    kind, finding = write(address, [block(0, 3), own, block(2, 7)])
    assert (kind, finding.block, finding.doubt) == (Kind.ABW, own, None)


def test_beyond_the_end_of_a_freed_block_is_not_stale():
    own = block(1, 5, live=False)
    kind, finding = write(at(2, 0, 5), [own, block(2, 7)])
    assert (kind, finding.verdict, finding.block) == (Kind.FMW, Verdict.FREED, own)


@pytest.mark.parametrize(
    ("byte", "base", "old_size", "old_age", "kind"),
    [
        (16, at(1, 0, 5), SLOT, 1, Kind.ABW),
        (100, 0, 80, 1, Kind.ABW),
        (0, 0, SLOT, 2, Kind.ABW),
        (0, 0, SLOT, 1, Kind.FMW),
        (16, at(2, 0, 5), SLOT, 2, Kind.FMW),
    ],
)
def test_two_candidates_are_both_named(byte, base, old_size, old_age, kind):
    neighbour, old = block(1, 5), block(2, 5, old_size, age=old_age)
    found, finding = write(at(2, byte, 5), [neighbour, block(2, 7), old], base=base)
    expected = (neighbour, old) if kind is Kind.ABW else (old, neighbour)
    assert (found, finding.block, finding.alternative) == (kind, *expected)
    assert finding.doubt is Doubt.AMBIGUOUS


def test_overwritten_history_beats_a_distant_guess_but_not_the_base_register():
    distant = block(1, 5)
    blocks = [distant, block(9, 9, depth=1), block(9, 8, age=1, depth=1)]
    kind, finding = write(at(9, 8, 5), blocks)
    assert (kind, finding.verdict, finding.block) == (Kind.FMW, Verdict.STALE, None)
    assert finding.doubt is Doubt.OVERWRITTEN
    kind, finding = write(at(9, 8, 5), blocks, base=at(1, 0, 5))
    assert (kind, finding.block) == (Kind.ABW, distant)


def test_far_from_every_block():
    kind, finding = write(at(5000, 0, 5), [block(1, 5)])
    assert (kind, finding.block) == (Kind.UAW, None)


def test_releases():
    live, old = block(1, 6, family=Family.NEW_ARRAY), block(1, 5, age=1)
    assert free(at(1, 0, 6), [live, old], Family.NEW).kind is Kind.FMM
    assert free(at(1, 8, 6), [live, old])[:1] == (Kind.BFM,)
    assert free(at(1, 8, 6), [live, old]).finding.block == live
    assert free(at(1, 0, 5), [live, old]) == (Kind.DFM, (Verdict.STALE, old, live, None, None))
    assert free(at(1, 8, 5), [live, old]).kind is Kind.BFM
    assert free(0x7FFF_0000_1000, []).kind is Kind.BFM


def test_verdicts():
    live, twin = block(1, 6, 40), block(1, 6, age=2)
    blocks = [live, block(1, 5, age=1), twin, block(2, 9, live=False)]
    for address, size, verdict in [
        (at(1, 36, 6), 4, Verdict.VALID),
        (at(1, 36, 0), 4, Verdict.VALID),
        (at(1, 37, 6), 4, Verdict.OUT_OF_BOUNDS),
        (at(1, 0, 5), 1, Verdict.STALE),
        (at(2, 0, 9), 1, Verdict.FREED),
        (at(900, 0, 3), 1, Verdict.UNALLOCATED),
        (0x1000, 1, Verdict.NOT_HEAP),
    ]:
        assert check_pointer(FORMAT_1, address, size, blocks).verdict is verdict
    assert check_pointer(FORMAT_1, at(1, 0, 6), 1, blocks).alternative == twin


def churned(steps):
    """Four slots, each step of which frees a slot's block or gives it a new one."""
    slots = [[] for _ in range(4)]
    for index, size in steps:
        past = slots[index]
        if past and past[0].live:
            past[0] = past[0]._replace(live=False)
            continue
        taken = {s[0].version for s in slots[max(index - 1, 0) : index + 2] if s and s[0].live}
        version = past[0].version if past else 2
        while (version := (version - 1) % 13 + 2) in taken:
            pass
        past[:] = [
            block(index, version, size, depth=15),
            *(b._replace(age=b.age + 1) for b in past),
        ]
    return [b for past in slots for b in past]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from([72, SLOT])), max_size=20))
def test_the_true_block_is_blamed_or_else_named_as_the_alternative(steps):
    blocks = churned(steps)
    for true in blocks:
        address = FORMAT_1.pointer(true.end if true.live else true.offset, true.version)
        _, finding = write(address, blocks, size=1, base=true.address)
        assert finding.block == true or (finding.alternative == true and finding.doubt)
