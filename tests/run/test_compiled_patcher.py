"""The patcher that mypyc has compiled stands in for its own sources, and for no others."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from support.paths import ROOT
from support.programs import run

from adidbg.patch.delivery import compiled

pytestmark = pytest.mark.skipif(not compiled.is_wanted(), reason=f"{compiled.VARIABLE} is 0")

LOAD = """
from adidbg.patch.delivery import compiled
print(compiled.load())
from adidbg.patch import link
print(link.__file__.rpartition(".")[2])
"""
PATCH = """
import hashlib, sys
from adidbg.patch.build import build_patch
from adidbg.patch.variant import Checks, Variant
for path in sys.argv[1:]:
    for copies in True, False:
        print(hashlib.sha256(build_patch(path, Variant(copies, copies, Checks.ALL))).hexdigest())
"""
CONTAINERS = """
#include <map>
#include <string>
int main(int count, char **words) {
    std::map<std::string, int> seen;
    while (count--) seen[words[count]]++;
    return seen.empty();
}
"""


def python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *arguments]
    return run(command, check=True, timeout=300, **options).stdout.splitlines()


def test_compiled_and_interpreted_give_the_same_patches(build):
    library = run(["gcc", "-print-file-name=libgcc_s.so.1"], check=True).stdout.strip()
    files = library, build(CONTAINERS, "-O0", "-g", suffix=".cpp")
    fast = python(LOAD + PATCH, *files)
    plain = python(LOAD + PATCH, *files, env=os.environ | {compiled.VARIABLE: "0"})
    assert (fast[1], plain[1]) == ("so", "py"), fast[0]
    assert fast[2:] == plain[2:] and len(set(fast[2:])) == 4


def test_an_edited_source_is_not_shadowed(tmp_path):
    shutil.copytree(ROOT / "adidbg", tmp_path / "adidbg")
    assert python(LOAD, cwd=tmp_path)[1] == "so"
    with open(tmp_path / "adidbg/abi/patch.py", "a") as file:  # its constants are compiled in
        file.write("\n")
    assert python(LOAD, cwd=tmp_path)[1] == "py"


def test_a_library_that_does_not_load_is_done_without(tmp_path):
    shutil.copytree(ROOT / "adidbg", tmp_path / "adidbg")
    (tmp_path / "adidbg/lib" / Path(compiled.library_path()).name).write_bytes(b"")
    said, kind = python(LOAD, cwd=tmp_path)
    assert kind == "py" and "interpreted" in said


@pytest.mark.parametrize(("value", "said"), [("1", "is compiled"), ("0", "is interpreted")])
def test_verbose_says_which_is_in_use(adidbg, build, monkeypatch, value, said):
    monkeypatch.setenv(compiled.VARIABLE, value)
    program = build(f"int main(void) {{ return {value}; }}")
    assert f"the patcher {said}" in adidbg("-v", "run", program).stderr


def test_a_build_that_cannot_be_done_says_so_in_one_line(tmp_path):
    without_mypy = [sys.executable, "-S", ROOT / "scripts/compile_patcher.py", tmp_path]
    result = run(without_mypy, check=True)
    assert result.stderr.count("\n") == 1 and "stays uncompiled" in result.stderr
    assert not list(tmp_path.iterdir())
