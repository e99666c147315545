"""Fitting in: test runners, service managers, and the options that narrow a run."""

import json
import os
import re
import shlex
import shutil
import sys
import sysconfig
import tempfile
import textwrap
from pathlib import Path

import pytest
from support.paths import PROGRAMS, ROOT
from support.programs import run

BIN = Path(sys.executable).parent
TOOLS = f"{BIN}:{os.environ['PATH']}"
BUGGY = r"""
#include <stdlib.h>
#include <unistd.h>
int main(int argc, char **argv) {
    volatile char *volatile p = malloc(10);
    if (argc > 1) { free((char *)p); return 0; }
    p[10] = p[11] + 1;
    write(-1, (char *)p, 12);
    free((char *)p);
    free((char *)p);
}
"""
CMAKE = """\
cmake_minimum_required(VERSION 3.16)
project(sample C)
include(CTest)
add_executable(test_sample sample.c)
add_test(NAME buggy COMMAND test_sample)
add_test(NAME sound COMMAND test_sample sound)
"""
MESON = """\
project('sample', 'c')
sample = executable('test_sample', 'sample.c')
test('buggy', sample)
test('sound', sample, args: 'sound')
"""
EXTENSION = r"""
#include <Python.h>
static PyObject *shout(PyObject *self, PyObject *unused) {
    char *text = PyMem_Malloc(4);
    text[4] = '!';
    PyMem_Free(text);
    Py_RETURN_NONE;
}
static PyMethodDef methods[] = {{"shout", shout, METH_NOARGS}, {0}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "loud", 0, -1, methods};
PyMODINIT_FUNC PyInit_loud(void) { return PyModule_Create(&module); }
"""


@pytest.fixture(scope="module")
def buggy(build):
    return build(BUGGY, "-w")


@pytest.fixture
def project(tmp_path):
    for name, text in (("sample.c", BUGGY), ("CMakeLists.txt", CMAKE), ("meson.build", MESON)):
        (tmp_path / name).write_text(text)

    def shell(script):
        return run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": TOOLS})

    return shell


def kinds(result):
    return re.findall(r"ERROR \d+ \((\w+)", result.stdout + result.stderr)


def test_the_documented_job_and_ctest_memcheck(project, tmp_path):
    page = (ROOT / "docs/ci.md").read_text()
    steps = re.findall(r"name: (?:Build|Check).*\n +run: \|\n((?: {10}.*\n)+)", page)
    result = project("".join(map(textwrap.dedent, steps)))
    assert (len(steps), result.returncode) == (2, 66), result.stderr
    assert len(json.loads((tmp_path / "heap.sarif").read_text())["runs"][0]["results"]) == 4

    project('cmake -B build -DMEMORYCHECK_COMMAND="$(command -v adidbg-valgrind)"')
    result = project("cd build; ctest -T memcheck")
    assert re.search(r"MemCheck: #1: buggy \.* +Defects: 4\n", result.stdout), result.stdout
    assert not re.search("sound.*Defects", result.stdout)
    for category in ("FIM", "IPW", "Invalid syscall param", "Uninitialized Memory Read"):
        assert f"{category} - 1" in result.stdout


def test_meson_wrapper(project, tmp_path):
    wrapper = "adidbg-valgrind --error-exitcode=1 --track-origins=yes --json=heap-%p.json"
    result = project(f"meson setup build; meson test -C build --wrapper '{wrapper}'")
    assert re.search("buggy +FAIL.*exit status 1", result.stdout), result.stdout
    assert re.search("sound +OK", result.stdout)
    assert (
        "SUMMARY: 4 unique errors (4 total) in 2 processes"
        in project("adidbg report build/heap-*.json").stdout
    )


def test_a_stored_report_keeps_what_guard_pages_found(adidbg, buggy, tmp_path):
    guards = ["--engine=guard", "--guard-side=before"]
    live = adidbg("run", *guards, "--json", tmp_path / "r.json", buggy).stderr
    assert "changed padding" in live
    assert "guard pages" in live
    assert live.endswith(adidbg("report", tmp_path / "r.json").stdout)


def test_an_extension_under_pytest(adidbg, build, tmp_path):
    include = f"-I{sysconfig.get_path('include')}"
    shutil.copy(build(EXTENSION, include, "-shared", "-fPIC"), tmp_path / "loud.so")
    (tmp_path / "test_loud.py").write_text("import loud\ndef test_shout(): loud.shout()\n")
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    # Only to save the time of patching them.
    skips = [f"--skip-module={glob}" for glob in ("*python*", "lib[!c]*", "libcrypto*")]
    pytest_command = [sys.executable, "-m", "pytest", "-q"]
    result = adidbg("run", *skips, *pytest_command, cwd=tmp_path, env=environment)
    assert (result.returncode, kinds(result)) == (66, ["ABW"]), result.stderr
    assert "1 passed" in result.stdout
    assert "#0 shout" in result.stderr


def test_only(adidbg, buggy, tmp_path):
    shutil.copy(buggy, tmp_path / "other")
    script = ["sh", "-c", f"{tmp_path}/other; {buggy}"]
    for glob in ("pro[f-h]r?m", f"{buggy.parent}/*"):
        result = adidbg("run", "--only", "none", "--only", glob, *script)
        assert "(4 total) in 1 process" in result.stderr
        assert "warning" not in result.stderr
    result = adidbg("run", "--only", "[!p]rogram", *script)
    assert result.returncode == 125
    assert "matches --only" in result.stderr


def test_skips_neither_lose_to_the_cache_nor_stay_in_it(adidbg, buggy):
    everything = ["ABR", "ABW", "ABR", "DFM"]
    assert kinds(adidbg("run", buggy)) == everything
    result = adidbg("run", "--skip-module", "prog*", "--skip-module", "typo", buggy)
    assert kinds(result) == ["ABR", "DFM"]
    assert f"{buggy} was not checked: --skip-module" in result.stderr
    assert "typo matched no file" in result.stderr
    # The C library keeps its allocator, and its checks of system calls.
    assert kinds(adidbg("run", "--skip-module", "libc.so", buggy)) == everything
    assert "was not checked" not in adidbg("run", buggy).stderr


def test_max_errors(adidbg, buggy):
    result = adidbg("run", "--max-errors", "1", buggy)
    assert (result.returncode, kinds(result)) == (66, ["ABR"])
    assert "left out 3 more" in result.stderr


def test_zerofill(adidbg, build):
    program = build(PROGRAMS / "dirty_blocks.cpp")
    assert int(adidbg("run", program).stdout) > 0
    result = adidbg("run", "--zerofill", program)
    assert (result.returncode, result.stdout) == (0, "0")


def variables(result):
    assert result.returncode == 0, result.stderr
    return dict(word.split("=", 1) for word in shlex.split(result.stdout))


def test_env_says_what_it_missed_and_mends_it(adidbg, buggy, tmp_path):
    folder, program = tmp_path / "my records", shutil.copy(buggy, tmp_path / "service")
    environment = variables(adidbg("env", folder))
    result = adidbg("report", folder)
    assert (result.returncode, "no program has left records" in result.stdout) == (125, True)
    run([program, "sound"], env=environment, check=True)
    result = adidbg("report", folder)
    assert result.returncode == 125
    assert f"{program} was not checked: it had no patch; repeat `adidbg env '" in result.stdout

    environment = variables(adidbg("env", folder))
    for _ in range(2):
        run([program], env=environment, check=True)
    result = adidbg("report", folder)
    assert result.returncode == 66
    assert "SUMMARY: 4 unique errors (8 total) in 3 processes" in result.stdout

    (folder / "journal").write_bytes(b"")
    run([program], env=variables(adidbg("env", folder, "--skip-module", "service")))
    assert kinds(adidbg("report", folder)) == ["ABR", "DFM"]


def test_env_for_another_user(adidbg, buggy):
    """Only root can become one; anybody else names their own user."""
    user = 65534 if os.geteuid() == 0 else os.geteuid()
    with tempfile.TemporaryDirectory(dir="/tmp") as top:
        program, folder = shutil.copy(buggy, top), Path(top, "records")
        if user != os.geteuid():
            assert "may not enter" in adidbg("env", "--user", str(user), folder).stderr
        os.chmod(top, 0o755)
        environment = variables(adidbg("env", "--user", str(user), folder, program, umask=0o77))
        assert environment["LD_AUDIT"].startswith(top)
        run([program], env=environment, user=user, check=True)
        result = adidbg("report", folder)
    assert kinds(result) == ["ABR", "ABW", "ABR", "DFM"]
    assert "warning" not in result.stdout
