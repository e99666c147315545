"""Errors are still found and reported where the machine or the program makes that hard."""

import json
import os
import re
import resource
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from support.paths import PROGRAMS
from support.programs import run

from adidbg.config import Config
from adidbg.session.session import RunSession

BUILD = r"""
export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=a,EMAIL=a@b,DATE='1700000000 +0000'}
for n in 1 2 3; do echo "int f$n(void) { return $((n * n)); }" > f$n.c; done
echo 'int f3(void); int main(void) { return f3(); }' > main.c
printf 'main: main.o f1.o f2.o f3.o\n' > Makefile
make -s -j3 && ./main; echo "status $?"
git init -q -b main . && git add *.c && git commit -qm first && git gc -q && git log --stat
"""


@pytest.fixture(scope="module")
def hostile(build):
    return build(PROGRAMS / "hard_conditions.c", "-w", "-fno-builtin")


def report_of(adidbg, program, how, **options):
    result = adidbg("run", "--json", "-", program, how, **options)
    return result, json.loads(result.stdout)


@pytest.mark.parametrize(
    "how", ["small-pages", "another-user", "no-file-may-grow", "no-descriptors"]
)
def test_the_error_gets_out(adidbg, hostile, how):
    result, report = report_of(adidbg, hostile, how)
    assert (result.returncode, report["exit"]["code"]) == (66, 0), result.stderr
    assert [(error["kind"], error["count"]) for error in report["errors"]] == [("FMW", 5)]


def test_errors_outlive_sigkill(adidbg, hostile):
    result, report = report_of(adidbg, hostile, "killed")
    assert (result.returncode, report["exit"]["signal"]) == (66, 9)
    assert [error["kind"] for error in report["errors"]] == ["FMW"]
    assert report["coverage"]["blocks"] > 50_000


def test_errors_outlive_a_sigkill_of_adidbg_too(adidbg, hostile, tmp_path):
    killed = adidbg("run", hostile, "all-killed", env=os.environ | {"TMPDIR": str(tmp_path)})
    assert killed.returncode == -signal.SIGKILL
    result = adidbg("report", *tmp_path.glob("adidbg-*"))
    assert result.returncode == 66, result.stderr
    assert "ERROR 1 (FMW" in result.stdout


def test_a_program_may_map_low_addresses_and_is_still_checked(adidbg, hostile):
    _, report = report_of(adidbg, hostile, "low-mapping")
    assert (report["exit"]["code"], report["summary"]["total"], report["warnings"]) == (0, 5, [])


def test_a_home_that_cannot_be_written(adidbg, hostile):
    environment = {"PATH": os.environ["PATH"], "HOME": "/proc/self"}
    result, report = report_of(adidbg, hostile, "plain", env=environment)
    assert result.returncode == 66
    assert any("ADIDBG_CACHE" in warning for warning in report["warnings"])


def test_a_report_that_finds_the_disk_full(adidbg, hostile):
    result = adidbg("run", "--json", "/dev/full", hostile)
    assert result.returncode == 125
    assert "ERROR 1 (FMW" in result.stderr
    assert re.search(r"^adidbg: .*/dev/full.*No space left.*; ", result.stderr, re.MULTILINE)


def test_errors_that_the_log_has_no_room_for_go_to_stderr(adidbg, hostile):
    result = adidbg("run", "--log-file", "/dev/full", hostile)
    assert result.returncode == 125
    assert "ERROR 1 (FMW" in result.stderr


def test_a_full_tmpdir_is_passed_over(tmp_path, monkeypatch):
    real, full = os.statvfs, os.statvfs_result((4096, 4096, 16, 0, 0, 9, 9, 9, 0, 255))
    monkeypatch.setattr(os, "statvfs", lambda path: full if path == str(tmp_path) else real(path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with closing(RunSession(Config())) as session:
        assert os.path.exists(session.directory)
        assert list(tmp_path.iterdir()) == []


def small_files():
    """Stands in for a disk that fills up, which only root could mount."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))


def test_a_record_folder_that_fills_up_keeps_no_draft(adidbg, hostile, tmp_path):
    adidbg("prepare", hostile, "/bin/sh", check=True)
    result = adidbg("env", tmp_path, hostile, preexec_fn=small_files)
    assert (result.returncode, result.stdout) == (125, "")
    assert f"{tmp_path} cannot be written" in result.stderr
    assert list(tmp_path.rglob("draft-*")) == []


def test_two_runs_fill_one_cache_at_once(adidbg, hostile, tmp_path):
    environment = os.environ | {"ADIDBG_CACHE": str(tmp_path / "cache")}
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda _: report_of(adidbg, hostile, "", env=environment), range(2)))
    assert [(result.returncode, report["warnings"]) for result, report in runs] == [(66, [])] * 2


def test_a_soft_limit_on_address_space_holds_as_it_would(adidbg):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, resource.RLIM_INFINITY))

    result = adidbg("run", "bash", "-c", "ulimit -v; ulimit -v 99999; /bin/true", preexec_fn=limit)
    assert (result.returncode, result.stdout) == (0, f"{1 << 20}\n"), result.stderr


def test_bash_make_gcc_and_git_give_native_results(adidbg, tmp_path):
    for name in ("native", "checked"):
        (tmp_path / name).mkdir()
    native = run(["bash", "-c", BUILD], cwd=tmp_path / "native", check=True)
    checked = adidbg("run", "bash", "-c", BUILD, cwd=tmp_path / "checked", timeout=400)
    assert (checked.returncode, checked.stdout) == (0, native.stdout), checked.stderr
    assert "status 9" in native.stdout
