"""Every program in tests/cases gets the report that its markers call for."""

import pytest
from support.markers import all_cases, load_case
from support.programs import run


@pytest.mark.parametrize(
    ("case", "level"),
    [
        pytest.param(case, level, id=f"{case.path.parent.name}/{case.path.stem}-{level}")
        for case in all_cases()
        for level in case.levels
    ],
)
def test_case(case, level, build, adidbg, tmp_path):
    command = case.built(build, level)
    output = tmp_path / "report.json"

    checked = adidbg("run", "--json", output, "--", *command, cwd=tmp_path)

    case.judge(checked, output, lambda: run(command, cwd=tmp_path, check=True).stdout)


def test_the_judge_notices_each_kind_of_wrong_report(tmp_path):
    source = tmp_path / "case.c"
    source.write_text("a // @allocated\nb // @error ABW\nc // @may ABR\n")
    case = load_case(source)

    def error(kind, line, allocated=1):
        def stack(line):
            return [{"file": "/lib/other.c", "line": 2}, {"file": str(source), "line": line}]

        return {"kind": kind, "stack": stack(line), "block": {"allocated": stack(allocated)}}

    assert case.problems([error("ABW", 2), error("ABR", 3)]) == []
    assert case.problems([]) == ["missed ABW at line 2"]
    assert case.problems([error("FMW", 2)]) == ["missed ABW at line 2", "unmarked FMW at line 2"]
    assert case.problems([error("ABW", 2, allocated=2)]) == [
        "ABW at line 2: the block's `allocated` stack lacks line 1"
    ]
