"""Who makes lazy patches, where they are kept, and what is done when one cannot be had."""

import contextlib
import json
import os
import select
import shutil
import signal
import time
from pathlib import Path

import pytest
from support.lazy import BALLAST, SOURCES, PausedRun, coverage_of, lazy_patch_of, unseen_copy
from support.programs import TIMEOUT_SECONDS, run

from adidbg.abi.queue import owner_index
from adidbg.config import Config
from adidbg.patch.delivery.cache import cache_folder, stat_key
from adidbg.patch.lazy.log import LazyLog
from adidbg.session import session
from adidbg.session.session import RunSession

PLUGIN_BASE = 0x1000_0000
LOADS_PLUGIN = """
#include <dlfcn.h>
#include <stdlib.h>
#include <sys/mman.h>
int main(int argc, char **argv) {
    // Leaves room for a whole patch of the plugin, but not for all that a lazy one may need.
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    if (argc > 2 && mmap((void *)0x10000, BASE - 0x50000, PROT_NONE, flags, -1, 0) == MAP_FAILED)
        return 1;
    int (*get)(int *) = dlsym(dlopen(argv[1], RTLD_NOW), "get");
    get(calloc(1, 4));
    return (long)get >> 24 != BASE >> 24;
}
"""
STARTS_BOTH = """
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>
int main(int argc, char **argv) {
    puts("paused");
    fflush(stdout);
    getchar();
    for (int i = 1; i < argc; i++)
        if (!fork())
            execl(argv[i], argv[i], "calls", "error", NULL);
    while (wait(NULL) > 0)
        ;
}
"""
ABOUT_TO_RUN = """
volatile int count;
__attribute__((constructor)) void one(void) { count++; }
__attribute__((constructor)) void other(void) { count++; }
void inner(void) { count++; }
void outer(void) { inner(); }
void seldom(void) { count++; }
int main(void) {
    outer();
    if (!count)
        seldom();
}
"""


@pytest.fixture(scope="module")
def built(build):
    return build(SOURCES / "first_calls.c", *BALLAST, "-pthread")


@pytest.fixture(scope="module")
def library(build):
    source = "int get(int *p) { return p[1]; }"
    return build(source, *BALLAST, "-shared", "-fPIC", f"-Wl,-Ttext-segment={PLUGIN_BASE:#x}")


def kinds(report):
    return [error["kind"] for error in report["errors"]]


def test_what_is_about_to_run_shares_an_increment(build, adidbg, tmp_path):
    program = unseen_copy(build(ABOUT_TO_RUN, *BALLAST, "-O0"), tmp_path)
    adidbg("run", program, check=True)
    with open(lazy_patch_of(program), "rb") as file:
        increments = LazyLog(file.fileno()).state.increments
    symbols = map(str.split, run(["nm", "--defined-only", program]).stdout.splitlines())
    part = {name: increments.get(int(address, 16)) for address, _, name in symbols}
    assert part["one"] is part["other"] is not None
    assert part["main"] is part["outer"] is part["inner"] is not None
    assert part["seldom"] is None


def test_a_module_with_no_room_for_a_lazy_patch_gets_a_whole_one(build, library, adidbg, tmp_path):
    program, path = build(LOADS_PLUGIN, f"-DBASE={PLUGIN_BASE}"), tmp_path / "report.json"
    plugin = unseen_copy(library, tmp_path)
    for crowd in [], ["crowd"]:
        adidbg("run", "--json", path, program, plugin, *crowd)
        report = json.loads(path.read_text())
        assert (kinds(report), report["exit"]["code"], report["warnings"]) == (["ABR"], 0, [])
        assert coverage_of(plugin, report)["estimated"] == (not crowd)


def test_a_lazy_patch_in_a_read_only_cache_is_made_again_in_memory(built, adidbg, tmp_path):
    program, path = unseen_copy(built, tmp_path), tmp_path / "report.json"
    command = adidbg("run", program, "calls", check=True).args[:-2]
    patches = tmp_path / "cache" / "patches"
    patches.parent.mkdir(0o700)
    patches.mkdir(0o700)
    stored = Path(shutil.copy(lazy_patch_of(program), patches))
    for other in Path(cache_folder()).glob("patches/*"):
        if other.name != stored.name:
            (patches / other.name).symlink_to(other)
    stored.chmod(0o400)
    patches.chmod(0o500)
    before = stored.read_bytes()

    as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    environment = os.environ | {"ADIDBG_CACHE": str(patches.parent)}
    run([*as_user, *command, "--json", path, program, "calls", "error"], env=environment)
    report = json.loads(path.read_text())
    coverage = coverage_of(program, report)
    assert kinds(report) == ["FMR"] and coverage["checked"] == coverage["sites"]
    (warning,) = report["warnings"]
    assert "patches were not kept" in warning and stored.read_bytes() == before


def test_a_programs_libraries_are_started_on_before_the_loader_asks(
    build, library, tmp_path, monkeypatch
):
    monkeypatch.setattr(session, "_LAZY_PREFETCH_SECONDS", 0)
    needed = unseen_copy(library, tmp_path)
    user = build("int get(int *); int f(int *p) { return get(p); }", "-shared", "-nostdlib", needed)
    served = RunSession(Config(quiet=True), lazy=True)
    with contextlib.closing(served), open(user, "rb") as file:
        served.supply.request(file.fileno(), lambda patch: None, lazy=True)
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while served.supply.busy:
            assert time.monotonic() < deadline
            served.serve(0.01)
        assert len(served.supply.workers) == 1
    assert lazy_patch_of(needed).exists()


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one processor gets one worker")
def test_a_process_does_not_wait_for_a_worker_that_another_keeps_busy(build, built, tmp_path):
    launcher = build(STARTS_BOTH)
    programs = {owner_index(stat_key(launcher.stat())): launcher}
    while len(programs) < 3:  # files that share an index share a worker
        program = Path(shutil.copy(built, tmp_path / f"program-{len(programs)}"))
        programs.setdefault(owner_index(stat_key(program.stat())), program)
    with PausedRun(tmp_path, *programs.values()) as paused:
        first = paused.worker
        os.kill(first, signal.SIGSTOP)
        paused.resume()
        has_one_ended = select.select([paused.process.stdout], [], [], TIMEOUT_SECONDS)[0]
        os.kill(first, signal.SIGCONT)
        assert has_one_ended and paused.finish()[0] == "done\n" * 2
    report = paused.report()
    assert set(kinds(report)) == {"FMR"} and report["warnings"] == []
    assert sum(error["count"] for error in report["errors"]) == 2
