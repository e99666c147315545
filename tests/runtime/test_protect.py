"""Blocks that `adi_protect` or `adi protect` has protected."""

import pytest
from support.debuggers import checked_gdb
from support.shapes import GUARD, POOLS, found, stops

PROTECTED = ["PMW protected write", "PMW second culprit", "PMW protected buffer"]
ANY_VERSION = ["PMW own version", "PMW outer version", "PMW no version"]
ANY_VERSION += ["PMW from the line before", "PMW in a large block"]


@pytest.mark.parametrize(
    ("scene", "errors"), [("protected", PROTECTED), ("protected_any_version", ANY_VERSION)]
)
def test_protected(scene, errors, pools, check):
    report = check(pools, scene)
    assert found(report, POOLS) == errors, report["text"]
    assert "warning" not in report["text"]


def test_guard_pages_protect_a_block(pools, check):
    assert found(check(*GUARD, pools, "protected"), POOLS) == PROTECTED


@pytest.mark.parametrize("flags", [(), ("--zerofill",), GUARD])
def test_realloc_keeps_a_protection(pools, check, flags):
    report = check(*flags, pools, "protected_realloc")
    assert found(report, POOLS) == ["PMW after trimming", "PMW after growing"]
    assert [error["count"] for error in report["errors"]] == [3, 3]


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
