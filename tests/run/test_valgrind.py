"""adidbg-valgrind, with Valgrind itself as the referee."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import valparse
from support.paths import PROGRAMS
from support.programs import TIMEOUT_SECONDS, run

from adidbg.cli.valgrind_options import ValgrindOptions
from adidbg.errors import AdidbgError

OURS = Path(sys.executable).parent / "adidbg-valgrind"
FULL = ("--leak-check=full", "--error-exitcode=9")
EVERYTHING = ("errors", "overlap", "mismatch", "lost", "middle", "kept", "libraries")
SUMMARIES = r"(?m)^==\d+== +((?:in use|\w+ lost|still reachable|suppressed:|ERROR SUMMARY).*)"
ROOT_SUPPRESSED = "{\n root\n Memcheck:Leak\n fun:malloc\n fun:lose_list\n}\n"


@pytest.fixture(scope="module")
def program(build):
    return build(PROGRAMS / "memcheck/verdicts.cpp", "-w", "-O0", "-fno-builtin", "-pthread")


@pytest.fixture(autouse=True)
def no_stored_options(monkeypatch, tmp_path):
    monkeypatch.delenv("VALGRIND_OPTS", raising=False)
    monkeypatch.chdir(tmp_path)


def ours(*words, **options):
    return run([OURS, *words], **options)


def findings(path):
    """What a reader of the protocol takes from a document, less addresses."""
    parsed = valparse.Parser(str(path))
    found = []
    for error in parsed.errs + parsed.leaks:
        own = next(frame for frame in error.stack if frame.file == "verdicts.cpp")
        where = re.sub(r"0x\w+", "", error.msg_secondary or "") * (error.kind.value != "Overlap")
        found.append((error.kind.value, own.fn, own.line, where, error.bytes_leaked))
    return sorted(found)


def test_xml_says_what_valgrinds_says(program):
    options = ("--xml=yes", "--show-leak-kinds=all", "--error-exitcode=9")
    run(["valgrind", *options, "--xml-file=theirs.xml", program, *EVERYTHING])
    result = ours(*options, "--xml-file=ours.xml", "--json=ours.json", program, *EVERYTHING)
    assert result.returncode == 9
    assert "Invalid" not in result.stderr
    assert findings("ours.xml") == findings("theirs.xml")
    assert len({each[0] for each in findings("ours.xml")}) == 11
    mine, theirs = (ElementTree.parse(f"{name}.xml").getroot() for name in ("ours", "theirs"))
    assert [each.tag for each in mine] == [each.tag for each in theirs]
    assert {each.tag for each in mine.iter()} == {each.tag for each in theirs.iter()}
    counts = [
        sorted(e.text for e in root.findall("errorcounts/*/count")) for root in (mine, theirs)
    ]
    assert counts[0] == counts[1]
    leaks = json.loads(Path("ours.json").read_text())["leaks"]
    assert {(each["direct"], each.get("held")) for each in leaks} == {
        (True, None), (False, None), (True, "possible"),
    }  # fmt: skip


def test_xml_has_valgrinds_kinds_for_uninitialised_reads(program):
    run(["valgrind", "--xml=yes", "--xml-file=theirs.xml", program, "unwritten"])
    result = ours("--xml=yes", "--xml-file=ours.xml", program, "unwritten")
    assert "not looked for" not in result.stderr
    mine, theirs = ([each[:3] for each in findings(f"{name}.xml")] for name in ("ours", "theirs"))
    assert mine == theirs
    assert len(mine) == 3
    assert ours("--undef-value-errors=no", program, "unwritten").returncode == 0
    assert ours("sh", "-c", f"{program} unwritten; true").returncode == 66


def test_xml_to_a_socket_with_a_crash_and_odd_text(program):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"--xml-socket=127.0.0.1:{listener.getsockname()[1]}"
        options = ("--xml=yes", address, "--gen-suppressions=all", "--error-exitcode=0")
        result = ours(*options, program, "<&\x01]]>", "mismatch", "crash")
        with listener.accept()[0].makefile("rb") as stream:
            Path("ours.xml").write_bytes(stream.read())
    assert result.returncode == -signal.SIGSEGV
    parsed = valparse.Parser("ours.xml")
    assert parsed.args.exeargs[0] == "<&\\x01]]>"
    assert (parsed.signal.signame, parsed.signal.siaddr) == ("SIGSEGV", "0x8")
    assert parsed.tree.findtext("error/suppression/skind") == "Memcheck:Free"
    assert "cannot be written to" in ours(*options, program).stderr


def test_xml_on_stderr_stays_xml_and_a_failure_is_not_clean():
    result = ours("--xml=yes", "--xml-fd=2", "./missing")
    assert result.returncode == 127
    assert "does not exist" in ElementTree.fromstring(result.stderr).findtext("error/what")


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        (("--leak-check=no", "-q", "-s"), ("crash",)),
        ((), ("lost", "middle", "kept", "libraries")),
        (("--leak-check=full",), ("middle",)),
        ((*FULL, "--suppressions=root.supp", "--show-mismatched-frees=no"), ("lost", "mismatch")),
        ((*FULL, "--show-reachable=yes", "--errors-for-leak-kinds=reachable"), ("lost", "kept")),
        ((*FULL, "--leak-check-heuristics=none", "--show-possibly-lost=no"), ("kept",)),
    ],
)
def test_the_verdict_and_summaries_are_valgrinds(program, options, steps):
    Path("root.supp").write_text(ROOT_SUPPRESSED)
    mine, theirs = (run([tool, *options, program, *steps]) for tool in (OURS, "valgrind"))
    assert mine.returncode == theirs.returncode, mine.stderr
    for pattern in (SUMMARIES, r"== (.*) in loss record"):
        assert set(re.findall(pattern, mine.stderr)) == set(re.findall(pattern, theirs.stderr))


def test_a_clean_run_keeps_its_pid_and_status(program):
    command = [OURS, *FULL, "--log-file=%p.log", program, "pid", "libraries"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | {"FAIL": ""}) as child:
        assert child.wait(TIMEOUT_SECONDS) == 3
        log = Path(f"{child.pid}.log").read_text()
        assert child.stdout.readline().split() == [b"%d" % child.pid, b"-1"]
    assert "no leaks are possible" in log
    assert log.endswith(
        f"=={child.pid}== ERROR SUMMARY: 0 errors from 0 contexts (suppressed: 0 from 0)\n"
    )


@pytest.mark.parametrize(("step", "status"), [("lost", -signal.SIGTERM), ("mismatch", 66)])
def test_the_log_is_whole_when_a_signal_has_ended_the_program(program, step, status):
    command = [OURS, "--log-file=log", program, step, "pid", "pause"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        child.terminate()
        assert child.wait(TIMEOUT_SECONDS) == status
        assert "ERROR SUMMARY" in Path("log").read_text()


def test_the_last_thread_gives_the_status_without_libcs_exit(build):
    source = """
        #include <pthread.h>
        #include <stdlib.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        static void *outlive(void *other) {
            pthread_join((pthread_t)other, NULL);
            volatile char *block = malloc(4);
            block[4] = 0;
            return (void *)syscall(SYS_exit, 0);
        }
        int main(void) {
            pthread_t thread;
            pthread_create(&thread, NULL, outlive, (void *)pthread_self());
            return syscall(SYS_exit, 0);
        }"""
    assert ours("-q", build(source, "-pthread")).returncode == 66


def test_a_killed_program_still_gets_its_report(program):
    command = [OURS, program, "mismatch", "pid", "pause"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.readline()
        child.kill()
        assert b"ERROR SUMMARY: 1 errors" in child.communicate(timeout=TIMEOUT_SECONDS)[1]


def test_children(program):
    sort = (program, "system", "sort /dev/null")
    assert ours(*FULL, *sort).returncode == 0
    assert ours(*FULL, "--trace-children=yes", *sort).returncode == 9
    assert ours(*FULL, "sort", "/dev/null").returncode == 9
    child = (program, "system", f"{program} mismatch")
    assert ours(*child).returncode == 66
    assert ours("--trace-children-skip=*/none,*/verd?cts*", *child).returncode == 0
    assert ours("--trace-children-skip-by-arg=mis*", *child).returncode == 0


def test_a_program_that_is_not_checked_cannot_hide_errors(program):
    skip, unchecked = "--trace-children-skip=*/echo", ("exec", "/bin/echo", "ran")
    clean, faulty = (ours(skip, program, *steps, *unchecked) for steps in ((), ("mismatch",)))
    assert (clean.returncode, clean.stdout) == (0, "ran\n")
    assert (faulty.returncode, faulty.stdout) == (66, "")


def test_another_audit_library_and_no_way_to_the_socket(build, program):
    auditor = build("unsigned la_version(unsigned version) { return version; }", "-shared", "-fPIC")
    assert ours(program, "mismatch", env=os.environ | {"LD_AUDIT": str(auditor)}).returncode == 66
    if run(["unshare", "-rn", "true"]).returncode == 0:
        assert ours("unshare", "-rn", program, "mismatch").returncode == 66


def test_exit_on_first_error_with_markers_to_a_descriptor(program):
    options = ("--exit-on-first-error=yes", "--error-exitcode=7", "--error-markers=BEGIN,END")
    with open("log", "w") as log:
        fd = log.fileno()
        result = ours(*options, f"--log-fd={fd}", program, "mismatch", "pid", pass_fds=[fd])
    assert (result.returncode, result.stdout) == (7, "")
    assert re.match(r"(?s)==\d+== BEGIN\n==\d+== Mismatched.*== END\n", Path("log").read_text())


def test_fills(program):
    fills = ("--malloc-fill=0xAB", "--free-fill=cd", "--undef-value-errors=no")
    assert ours(*fills, program, "fills").stdout == "ab ab 0 ab ab cd\n"
    assert ours(*fills[1:], program, "fills").stdout.endswith(" cd\n")


def test_files_of_options_are_read_in_valgrinds_order(monkeypatch, tmp_path):
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("VALGRIND_OPTS", "--num-callers=2 --log-fd=2 --xml-fd=2")
    Path("home/.valgrindrc").write_text("--num-callers=1 --leak-check=full --helgrind:history=no")
    Path(".valgrindrc").write_bytes(b"\xef\xbb\xbf# ours\r\n\r\n--memcheck:log-fd=3\r\n--xml-fd=3")
    Path(".valgrindrc").chmod(0o644)
    given = ValgrindOptions(["--xml-fd=4"])
    expected = {"--leak-check": "full", "--num-callers": "2", "--log-fd": "3", "--xml-fd": "4"}
    assert (given.values, given.others) == (expected, [])
    assert ValgrindOptions(["--command-line-only=yes"]).values.keys() == {"--command-line-only"}
    Path(".valgrindrc").chmod(0o646)
    given = ValgrindOptions([])
    assert given.values["--log-fd"] == "2"
    assert "was not read" in given.warnings[0]


def test_every_option_of_valgrind_is_known():
    names = set(re.findall(r"(?m)^ {4}(--[\w-]+)=", run(["valgrind", "--help"]).stdout))
    assert len(names) > 70
    for name in names - {"--suppressions", "--error-exitcode"}:  # which `adidbg run` has
        try:
            assert ValgrindOptions([f"{name}=?"]).others == []
        except AdidbgError as refusal:
            assert name in str(refusal)


def test_released_command_lines_still_run():
    not_done = ["--vgdb-error=0", "--vgdb-stop-at=exit", "--alignment=4096"]
    not_done += ["--ignore-ranges=0x1000-0x2000", "--realloc-zero-bytes-frees=no"]
    loose = ["--show-leak-kinds=definite,", "--free-fill=0x0ab", "--leaks", "--leak-check=no"]
    given = ValgrindOptions([*not_done, *loose])
    assert [warning.split()[0] for warning in given.warnings] == not_done
    assert (given.shown_kinds, given.values["--leak-check"]) == ({"definite"}, "full")


def test_what_is_not_done_is_refused_or_warned_of_by_name():
    for option in ("--tool=helgrind", "--xml=yes", "--xtree-leak=yes", "--log-fd=99", "--no-such"):
        result = ours(option, "echo", "ran")
        assert (result.returncode, result.stdout) == (125, "")
        assert option in result.stderr
    result = ours("-q", "--track-fds=yes", "--malloc-fill=0", "true")
    assert result.returncode == 0
    assert "--track-fds=yes is not done" in result.stderr
    assert "uninitialised memory" in result.stderr
