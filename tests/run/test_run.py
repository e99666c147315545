"""`adidbg run` as its user meets it: statuses, streams, signals, children and warnings."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys

import pytest
from support.programs import TIMEOUT_SECONDS, run

RUN = [sys.executable, "-m", "adidbg", "run"]
BUGGY = r"""
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
int main(int argc, char **argv) {
    char *p = malloc(10);
    for (int i = 0; i < 5; i++)
        p[10] = 1;
    if (argc > 1 && *argv[1] == 'w') { puts("ready"); fflush(stdout); sleep(60); }
    if (argc > 1 && *argv[1] == 'k') raise(SIGKILL);
    return 3;
}
"""
COUNTS_INTERRUPTS = r"""
#include <signal.h>
#include <unistd.h>
static volatile int seen;
static void count(int number) { seen++; }
int main(void) {
    signal(SIGINT, count);
    write(1, "ready", 5);
    for (int i = 0; i < 3000 && !seen; i++) usleep(10000);
    usleep(300000);
    return seen;
}
"""


@pytest.fixture(scope="module")
def buggy(build):
    return build(BUGGY)


@pytest.fixture
def checked(adidbg, tmp_path):
    def checked(*arguments, **options):
        result = adidbg("run", "--json", tmp_path / "report.json", *arguments, **options)
        return result, json.loads((tmp_path / "report.json").read_text())

    return checked


@contextlib.contextmanager
def started(command, **options):
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_report(checked, buggy):
    result, report = checked("--seed", "7", buggy)
    assert (result.returncode, report["exit"]["code"], report["seed"]) == (66, 3, 7)
    assert "ERROR 1 (ABW" in result.stderr
    assert "=> 9 |         p[10] = 1;" in result.stderr
    assert "SUMMARY: 1 unique error (5 total) in 1 process" in result.stderr
    (error,) = report["errors"]
    assert [frame["function"] for frame in error["stack"]] == ["main"]
    assert (error["block"]["size"], error["block"]["offset"]) == (10, 10)
    assert report["warnings"] == []


def test_statuses(adidbg, buggy):
    assert adidbg("run", "--error-exitcode", "9", buggy).returncode == 9
    assert adidbg("run", "--error-exitcode", "0", buggy).returncode == 3
    assert adidbg("run", "sh", "-c", "exit 5").returncode == 5
    assert adidbg("run", "sh", "-c", "kill -TERM $$").returncode == 143
    assert adidbg("run", buggy, "kill").returncode == 66


def test_streams(adidbg, buggy, tmp_path):
    result = adidbg("run", "-q", "sh", "-c", 'echo "$@"', "sh", "-q", "--", "--json")
    assert (result.stdout, result.stderr) == ("-q -- --json\n", "")
    assert "SUMMARY" not in adidbg("run", "--log-file", tmp_path / "log", buggy).stderr
    assert "ERROR 1" in (tmp_path / "log").read_text()
    assert adidbg("run", "--json", "/dev/full", "true").returncode == 125


def test_the_program_inherits_what_it_would_have():
    probe = "grep -E '^Sig(Blk|Ign)' /proc/self/status; ls /proc/self/fd; echo ${LC_CTYPE-unset}"
    outer = ["bash", "-c", 'trap "" INT; unset LANG ${!LC_@}; exec "$@" 7</dev/null <&-', "bash"]
    native = run([*outer, "bash", "-c", probe])
    assert run([*outer, *RUN, "bash", "-c", probe]).stdout == native.stdout


def test_errors_show_at_once_and_sigterm_is_forwarded(buggy):
    with started([*RUN, buggy, "wait"], stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("ERROR 1") for line in process.stderr)
        assert process.poll() is None
        process.terminate()
        assert "killed by SIGTERM" in process.stderr.read()
        assert process.wait(TIMEOUT_SECONDS) == 66


def test_ctrl_c_arrives_once(build):
    master, terminal = pty.openpty()
    take_terminal = 'exec "$@" <"$0"'
    command = ["bash", "-c", take_terminal, os.ttyname(terminal), *RUN, build(COUNTS_INTERRUPTS)]
    with started(command, stdout=subprocess.PIPE) as process:
        assert process.stdout.read(5) == b"ready"
        os.write(master, b"\x03")
        assert process.wait(TIMEOUT_SECONDS) == 1
    os.close(master), os.close(terminal)


def test_children(checked, buggy):
    script = ["sh", "-c", f"{buggy}; {buggy}; echo $?"]
    result, report = checked(*script)
    assert (result.returncode, result.stdout) == (66, "3\n")
    assert report["summary"] == {"unique": 1, "total": 10, "suppressed": 0}
    assert f": {buggy}\n" in result.stderr
    result, report = checked("--no-children", *script)
    assert (result.returncode, report["warnings"]) == (0, [])


def test_a_script_without_an_interpreter_line(adidbg, tmp_path):
    script = tmp_path / "script"
    script.write_text("echo $1\n")
    script.chmod(0o755)
    assert adidbg("run", script, "hello").stdout == "hello\n"


def test_an_unchecked_child_is_named(checked, build):
    static = build("int main(void) { return 0; }", "-static", "-s")
    alone, report = checked("env", static)
    assert alone.returncode == 125
    assert report["failure"].startswith(f"none of your code was checked: {static} ran unchecked")

    dynamic = build("int main(void) { return 0; }")
    result, report = checked("sh", "-c", f"{static}; /no/such/file; {dynamic}; true")
    assert result.returncode == 0
    (warning,) = report["warnings"]
    assert f"{static} ran unchecked" in warning
    assert "statically linked" in warning


def test_a_program_that_cannot_load_is_a_failure(checked, build):
    library = build("int f(void) { return 0; }", "-shared", "-fPIC")
    program = build("int f(void); int main(void) { return f(); }", library)
    library.unlink()
    result, report = checked(program)
    assert result.returncode == 125
    assert report["failure"].startswith("nothing was checked")
    assert "SUMMARY" not in result.stderr


def test_a_daemon_is_not_taken_for_checked(tmp_path):
    log = tmp_path / "log"
    with started([*RUN, "--log-file", log, "sh", "-c", "sleep 60 & echo $!"]) as process:
        assert process.wait(TIMEOUT_SECONDS) == 0
    assert "1 process outlived the program" in log.read_text()


def test_a_crash_is_shown_but_not_counted(checked, build):
    result, report = checked(build("int main(void) { return *(volatile int *)8; }"))
    assert (result.returncode, report["errors"]) == (139, [])
    assert report["crashes"][0]["stack"][0]["function"] == "main"
    assert "CRASH: SIGSEGV" in result.stderr


def test_a_malloc_of_its_own(checked, build):
    source = """
    static char pool[1 << 20], *top = pool;
    void *malloc(unsigned long size) { return (top += size + 15 & -16) - (size + 15 & -16); }
    void free(void *p) {}
    int main(void) { return malloc(1) != top - 16; }
    """
    _, report = checked(build(source, "-rdynamic"))
    assert any("brings its own malloc" in warning for warning in report["warnings"])


def test_cpython_as_a_child(checked):
    _, report = checked("sh", "-c", '"$0" -S -c pass -E; "$0" -X utf8 -SE -c pass', sys.executable)
    assert any("PYTHONMALLOC=malloc" in note for note in report["notes"])
    assert any("under -E" in warning for warning in report["warnings"])


def test_prepare_finds_libraries_without_running_them(adidbg, build, tmp_path):
    trace = tmp_path / "ran"
    source = f'#include <fcntl.h>\n__attribute__((constructor)) void f() {{ creat("{trace}", 0); }}'
    library = build(source, "-shared", "-fPIC", "-Wl,-soname,program")
    program = build("void f(); int main() { f(); }", library, f"-Wl,-rpath,{library.parent}")
    result = adidbg("prepare", program)
    assert result.returncode == 0
    assert all(f"{name}: " in result.stdout for name in (program, library, "libc.so.6"))
    assert not trace.exists()


def test_a_warm_clean_run_imports_nothing_heavy(adidbg):
    adidbg("run", "true")
    lines = run([sys.executable, "-X", "importtime", *RUN[1:], "true"]).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert not imported & {"elftools", "iced_x86", "subprocess", "tempfile", "logging", "shutil"}


def test_doctor(adidbg):
    result = adidbg("doctor")
    assert result.returncode == 0, result.stdout
    assert "a planted use after free was caught" in result.stdout
