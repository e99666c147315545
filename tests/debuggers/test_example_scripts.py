"""The scripts that ship beside each debugger's loader."""

import pytest
from support.debuggers import source_of
from support.paths import ROOT

SOURCE = source_of("dangling_global.c")


@pytest.fixture(scope="module")
def program(build):
    return build(SOURCE)


@pytest.fixture(params=["gdb", "lldb"])
def debugger(request):
    return request.param


@pytest.fixture
def batch(adidbg, debugger, program):
    def batch(script, *commands):
        path = ROOT / f"{debugger}_scripts" / script
        if debugger == "gdb":
            options = ["-nx", "-batch", "-x", path, *(w for c in commands for w in ("-ex", c))]
        else:
            commands = (f"command script import '{path}'", *commands)
            options = ["--no-lldbinit", "-b", *(w for c in commands for w in ("-o", c))]
        return adidbg(debugger, *options, "--", program)

    return batch


@pytest.mark.parametrize(
    ("function", "status", "verdict"),
    [("sloppy", 1, "call 2 left kept[1] dangling"), ("tidy", 0, "calls checked: 3")],
)
def test_a_dangling_global_fails_the_run(batch, debugger, function, status, verdict):
    rest = ["run", "dangling-verdict"] if debugger == "lldb" else []
    result = batch("dangling_globals.py", f"dangling-globals {function}", *rest)
    assert verdict in result.stdout and result.returncode == status, result.stdout + result.stderr


def test_growth_is_told_by_site(batch):
    result = batch("heap_growth.py", "b ready", "run", "heap-growth", "continue", "heap-growth")
    assert result.stdout.count("+100  main, line 11") == 2, result.stdout + result.stderr
    assert result.stdout.count("+8  main, line 10") == 1
