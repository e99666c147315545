"""Cores of every kind answer as the live process did, with and without a debugger."""

import os
import pty
import re
import select
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.cores import allow_cores, answers, ask, kernel_writes_cores
from support.debuggers import checked_gdb, line_of, plain_gdb
from support.paths import PROGRAMS
from support.programs import run

import adidbg as library

SOURCE = PROGRAMS / "core_scene.c"
QUESTIONS = (
    "adi heap",
    "adi heap --json --freed",
    "adi heap --by site",
    "adi check gone",
    "adi check --json grown",
    "adi check #2",
    "adi check 0x331000000000",
    "adi check",
    "adi refs head",
    "adi history gone",
    "adi colors large",
    "adi x/256 head",
    "adi leaks",
    "adi errors",
    "adi errors --json 1",
    "adi status",
)
EVERY_VERSION = [f"print *head{'->next' * depth}" for depth in range(13)]
PRINTS = (*EVERY_VERSION, "print large", "print grown + 499990", "print aligned", "print *gone")


def line(marker):
    return f"core_scene.c:{line_of(SOURCE.read_text(), marker)}"


@pytest.fixture(scope="module")
def program(build):
    return build(SOURCE, "-pthread")


@pytest.fixture(scope="module")
def live(program):
    """Stopped at the first error, where it leaves the cores `dump ed` and `gcore`."""
    commands = ("run", *QUESTIONS, *PRINTS, "adi dump 'dump ed'", "gcore gcore")
    return checked_gdb(program, *commands)


@pytest.fixture(scope="module")
def dump(live, program):
    return program.parent / "dump ed"


@pytest.mark.parametrize("name", ["dump ed", "gcore"])
def test_core_answers_as_the_process_did(live, program, adidbg, name):
    script = "\ufeff" + "".join(f"{question}\r\n" for question in QUESTIONS)
    result = adidbg("core", program, name, input=script, cwd=program.parent)
    assert result.returncode == 0, result.stderr
    opening, _, rest = result.stdout.partition(live.of(QUESTIONS[0]))
    assert "ERROR 1 (FMR" in opening
    assert rest == "".join(live.of(question) for question in QUESTIONS[1:])
    # The 100 MiB block was freed, and 16 views of the rest would be 80 MiB.
    assert (program.parent / name).stat().st_size < 32 << 20


def test_gdb_follows_pointers_of_every_version(live, program):
    options = {"flags": ["--core", "gcore"]}
    dead = checked_gdb(program, *QUESTIONS, *PRINTS, "frame", **options)
    assert "ERROR 1 (FMR" in dead.text and "adidbg: warning" not in dead.text
    for command in (*QUESTIONS, *PRINTS):
        assert dead.of(command) == live.of(command)
    assert line("first error") in dead.of("frame")


def test_lldb_opens_and_writes_cores(live, program, adidbg, tmp_path):
    script = f"adi dump {tmp_path}/core\nprocess kill\n"
    attached = adidbg("run", "--on-error", "lldb", program, "thread", input=script)
    assert line("first error") in attached.stdout and "Wrote" in attached.stdout, attached.stdout
    (main, spinner) = threads_of(tmp_path / "core")
    assert main == ("main", line("first error")) and spinner[0] == "spin"

    commands = [part for each in (*QUESTIONS[:5], *PRINTS) for part in ("-o", each)]
    dead = adidbg("lldb", "--core", "gcore", "-x", "-b", *commands, cwd=program.parent).stdout
    assert "ERROR 1 (FMR" in dead and '"grown"' in dead
    assert re.findall(r"value = (\d+)", dead)[:13] == [str(n) for n in range(13, 0, -1)]
    assert live.of("adi heap") in dead and live.of("adi check --json grown") in dead


def test_fixed_core_needs_no_adidbg(live, program, tmp_path):
    assert ask(program.parent / "gcore", flags=["--fix", tmp_path / "fixed"]).returncode == 0
    dead = plain_gdb(program, f"core-file {tmp_path / 'fixed'}", *PRINTS)
    assert [dead.of(each) for each in PRINTS] == [live.of(each) for each in PRINTS]
    assert "Can't open file" not in dead.text


def test_gdb_warns_of_a_core_that_is_not_repaired(live, program):
    loader = run([sys.executable, "-m", "adidbg", "path", "gdb"]).stdout.strip()
    commands = f"source {loader}", "core-file gcore", "adi check gone"
    dead = plain_gdb(program, *commands)
    assert "this core is not repaired" in dead.of("core-file gcore")
    assert dead.of("adi check gone") == live.of("adi check gone")


def test_open_core_gives_objects(dump):
    heap = library.open_core(dump)
    assert heap.check("gone").verdict == "freed"
    assert heap.check("*&head + 16").verdict == "out-of-bounds"
    assert [block.size for block in heap.blocks()].count(16) == 13
    assert [error.kind.name for error in heap.errors()] == ["FMR"]


def threads_of(core):
    """Each thread's innermost frame."""
    return re.findall(r"#0 (\w+)  \S*?(core_scene.c:\d+)", ask(core, "backtrace").stdout)


def test_dump_is_of_the_first_error_and_the_program_goes_on(program, adidbg, tmp_path):
    core = tmp_path / "first"
    result = adidbg("run", "--on-error", "dump", "--dump", core, program, "many")
    assert (result.returncode, result.stdout) == (66, "went on\n"), result.stderr
    assert core.stat().st_mode & 0o077 == 0
    (main, spinner) = threads_of(core)
    assert main == ("main", line("first error")) and spinner[0] == "spin"
    assert answers(core, "errors --json")[0]["summary"]["unique"] == 1
    # The last is beyond the number of blocks that get a mapping each.
    dead = plain_gdb(program, f"core-file {core}", "print many[0]", "print many[4999]", "bt")
    assert '"page 0"' in dead.of("print many[0]")
    assert '"page 4999"' in dead.of("print many[4999]")
    assert dead.of("bt").count("#") == 1


def test_suppressed_error_starts_no_action(program, adidbg, tmp_path):
    rules = tmp_path / "rules"
    rules.write_text(f"{{\n first\n Memcheck:Addr8\n src:{line('first error')}\n}}\n")
    flags = "--suppressions", rules, "--on-error", "dump"
    assert adidbg("run", *flags, program, cwd=tmp_path).returncode == 66
    (core,) = tmp_path.glob("adidbg.*.core")
    assert threads_of(core) == [("main", line("second error"))]


def test_abort_comes_before_the_access_and_any_handler(program, adidbg, tmp_path):
    flags = "--on-error", "abort", "--error-exitcode", "0"
    result = adidbg("run", *flags, program, "abort", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (134, "")
    assert "SUMMARY: 1 unique" in result.stderr


def test_on_error_gdb_stops_at_each_error(program, adidbg):
    script = "print head->value\ncontinue\ncontinue\n"
    result = adidbg("run", "--on-error", "gdb", program, "thread", input=script)
    places = re.findall(r"#0  main [^#]*?at \S*(core_scene.c:\d+)", result.stdout)
    assert places == [line("first error"), line("second error")], result.stdout
    assert "$1 = 13" in result.stdout and "went on" in result.stdout
    assert "adidbg: warning" not in result.stdout
    assert result.returncode == 66


def test_unusable_dump_path_is_refused_before_the_run(program, adidbg, tmp_path):
    for path in (tmp_path / "no/core", tmp_path, program):
        result = adidbg("run", "--dump", path, program)
        assert (result.returncode, result.stdout) == (125, "")
        assert "give --dump" in result.stderr


@pytest.mark.parametrize("ending", ["crash", "quit"])
def test_opening_says_why_the_program_died(program, adidbg, tmp_path, ending):
    if kernel_writes_cores():
        adidbg("run", program, ending, cwd=tmp_path, preexec_fn=allow_cores)
    else:
        resumes = ["continue"] * (ending == "crash")
        checked_gdb(program, "run", *resumes, f"gcore {tmp_path}/core", args=[ending])
    (core,) = tmp_path.glob("core*")
    opening = adidbg("core", core).stdout
    if ending == "crash":
        assert "died of SIGSEGV at address 0x10" in opening and line("crash") in opening
        assert "null pointer" in opening and "ERROR 1 (FMR" in opening
    else:
        assert "died of SIGQUIT" in opening and "No heap errors" in opening
    commands = "thread apply all bt", "print large"
    dead = checked_gdb(program, *commands, flags=["--core", core])
    assert re.search(r"#0 .* spin \(start=0x", dead.of(commands[0])), dead.text
    assert "??" not in dead.of(commands[0]) and '"large"' in dead.of(commands[1])


def test_moved_files_are_found_and_wrong_ones_refused(build, adidbg, tmp_path):
    moved = build(SOURCE, "-pthread")
    core = tmp_path / "cores/core"
    core.parent.mkdir()
    adidbg("run", "--dump", core, moved)
    root, debug = tmp_path / "root", tmp_path / "debug"
    inside = root / moved.relative_to("/")
    inside.parent.mkdir(parents=True)
    debug.mkdir()
    run(["objcopy", "--only-keep-debug", moved, debug / "scene.debug"], check=True)
    link = f"--add-gnu-debuglink={debug / 'scene.debug'}"
    run(["objcopy", "--strip-all", link, moved, inside], check=True)
    renamed = shutil.move(moved, tmp_path / "other name")

    missing = ask(core, "errors 1")
    assert "is missing, or is another build" in missing.stderr and "FMR" in missing.stdout
    assert line("first error") not in missing.stdout
    for flags in ([renamed], ["--sysroot", root, "--debug-dir", debug]):
        found = ask(core, "check gone", flags=flags)
        assert "warning" not in found.stderr and "#0 main" in found.stdout, found.stderr
    wrong = ask(core, "heap", flags=[shutil.which("true")])
    assert wrong.returncode == 125 and "is not the program of" in wrong.stderr


def test_compressed_core_opens(dump, tmp_path):
    run(["zstd", "-q", dump, "-o", tmp_path / "core.zst"], check=True)
    assert answers(tmp_path / "core.zst", "heap --json") == answers(dump, "heap --json")


def test_cut_core_gives_what_it_holds(dump, tmp_path):
    cut, fixed = tmp_path / "cut", tmp_path / "fixed"
    cut.write_bytes(dump.read_bytes()[: -(1 << 20)])
    ask(cut, flags=["--fix", fixed])
    for core in (cut, fixed):
        result = ask(core, "check #1", "check *$rsp")
        assert result.stdout.startswith("valid") and result.returncode == 125
        assert "warning: the core is truncated" in result.stderr
        assert "truncated, and has lost the memory at" in result.stderr


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"text\n" * 99, "is not a core"),
        (b"\x7fELF\2\1\1", "truncated inside its headers"),
        (b"\x7fELF\1\1\1" + bytes(99), "not from x86-64"),
        (b"\x28\xb5\x2f\xfdjunk", "zstd cannot decompress"),
        (Path(sys.executable).read_bytes()[:999], "not a core"),
    ],
    ids=["empty", "text", "cut", "32-bit", "zstd", "program"],
)
def test_what_is_no_core_gets_one_line(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    result = ask(tmp_path / "file", "heap")
    assert result.returncode == 125 and result.stderr.count("\n") == 1
    assert cause in result.stderr


def test_shell_completes_pages_and_remembers(dump, tmp_path):
    ours, theirs = pty.openpty()
    variables = {"TERM": "xterm", "LINES": "10", "COLUMNS": "100", "PROMPT_TOOLKIT_NO_CPR": "1"}
    env = os.environ | variables | {"XDG_STATE_HOME": str(tmp_path), "NO_COLOR": ""}
    command = [sys.executable, "-m", "adidbg", "core", dump]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)

    def expect(keys, wanted):
        os.write(ours, keys)
        seen = b""
        while wanted not in seen:
            assert select.select([ours], [], [], 60)[0], seen
            seen += os.read(ours, 4096)

    with subprocess.Popen(command, env=env, start_new_session=True, **streams) as shell:
        try:
            expect(b"", b"(adidbg)")
            expect(b"chec\t", b"k")
            expect(b" alig\t", b"ned")
            expect(b"\r", b"\x1b[1;32mvalid")
            expect(b"check #1\t", b"#13")
            expect(b"\x03", b"(adidbg)")
            expect(b"heap\r", b"-- more")
            expect(b"c", b"(adidbg)")
            os.write(ours, b"quit\r")
            assert shell.wait(60) == 0
        finally:
            shell.kill()
            os.close(ours)
            os.close(theirs)
    assert "+check aligned" in (tmp_path / "adidbg/history").read_text()
