"""Fixtures for the tests of pools, protected blocks and the guard engine."""

import json

import pytest
from support.markers import CASES
from support.shapes import PLAIN, POOLS


@pytest.fixture(scope="module")
def include(adidbg):
    return f"-I{adidbg('path', 'include').stdout.strip()}"


@pytest.fixture(scope="module")
def pools(build, include):
    return build(POOLS, include, f"-I{CASES}", "-w", "-pthread")


@pytest.fixture
def check(adidbg, tmp_path):
    """The report of a program that must run to its end."""

    def check(*arguments):
        result = adidbg("run", "--json", tmp_path / "report.json", *arguments)
        report = json.loads((tmp_path / "report.json").read_text())
        assert report["exit"] == {"code": 0, "signal": None}, result.stderr
        return report | {"text": result.stderr, "stdout": result.stdout}

    return check


@pytest.fixture(scope="module")
def plain_pool(build):
    return build(PLAIN)
