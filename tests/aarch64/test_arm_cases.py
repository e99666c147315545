"""Every program in tests/cases, and in cases/ here, gets the report that its markers call for."""

import json
import mmap
from pathlib import Path

import pytest
from exclusions import FEATURES, FOUND_BY_PADDING, marks_of, named_cases
from support.arm import ENGINES, OLDEST_CPU
from support.markers import all_cases

CASES = [*all_cases(), *all_cases(Path(__file__).with_name("cases"))]


@pytest.mark.parametrize(
    ("case", "level", "engine"),
    [
        pytest.param(
            case,
            level,
            engine,
            id=f"{case.path.parent.name}/{case.path.stem}-{level}-{engine}",
            marks=marks_of(case.path.stem, engine),
        )
        for case in CASES
        for level in case.levels
        for engine in ENGINES
    ],
)
def test_case(case, level, engine, arm_build, machine):
    features = FEATURES.get(case.path.stem, ())
    machine.require(*features)
    # The C library has other string functions and atomics for each.
    if (level, engine) == ("O0", "inline") and not features:
        machine = machine.but(cpu=OLDEST_CPU)
    command = case.built(arm_build, level)

    if mmap.PAGESIZE > 4096 and not case.errors and machine.unchecked(*command).returncode:
        pytest.skip("it fails without adidbg too, where pages are larger than 4 KiB")

    checked = machine.checked("--", *command, engine=engine)

    if engine == "mte" and case.path.stem in FOUND_BY_PADDING:
        (error,) = json.loads(machine.report_file.read_text())["errors"]
        assert (checked.returncode, error["kind"]) == (66, "ABW"), checked.stderr
        assert "padding" in checked.stderr and not case.gaps(case.errors[0], error)
        return
    case.judge(checked, machine.report_file, lambda: machine.unchecked(*command, check=True).stdout)


def test_each_exclusion_names_a_case():
    assert named_cases() <= {case.path.stem for case in CASES}
