"""`adidbg gdb` on an AArch64 program: natively, or through qemu's stub."""

import re

import pytest
from support.cores import allow_cores, answers, ask, kernel_writes_cores
from support.debuggers import checked_gdb, line_of
from support.paths import PROGRAMS

SOURCE = PROGRAMS / "aarch64/session.c"


def line(marker):
    return line_of(SOURCE.read_text(), marker)


@pytest.fixture
def debug(machine, arm_build):
    def debug(*commands, engine="inline", flags=(), args=()):
        machine.require(*["mte"] * (engine == "mte"))
        options = [*machine.options, "--engine", engine]
        program = arm_build(SOURCE, "-w", *flags)
        return checked_gdb(program, *commands, flags=options, args=args, timeout=600)

    return debug


def test_each_error_stops_at_the_users_line(debug, engine):
    commands = "run", "bt", "adi check --json stale", "adi refs --json stale", "next", "continue"
    session = debug(*commands, "bt", "next", "continue", engine=engine)
    assert "ERROR 1 (FMW" in session.of("run"), session.text
    assert session.frames() == [("main", line("write"))]
    assert session.json("adi check --json stale")["verdict"] == "freed"
    names = {each["name"] for each in session.json("adi refs --json stale")["references"]}
    assert names >= {"stale", "head->next"}
    assert session.line("next") == line("after write")
    assert "ERROR 2 (ABW" in session.of("continue"), session.text
    assert session.frames(1)[-1] == ("main", line("copy"))
    assert session.line("next", 1) == line("after copy")
    assert "total 16" in session.text and session.exited_normally


def test_steps_pass_through_stubs(debug):
    steps = ["next"] * 4 + ["step", "next", "finish", "next"]
    session = debug(f"break {line('start')}", "run", *steps, "continue")
    assert "ERROR 1 (FMW" in session.of("continue"), session.text
    lines = [session.line(step, steps[:at].count(step)) for at, step in enumerate(steps)]
    first, call = line("first of sum"), line("call")
    assert lines == [*range(line("start") + 1, call + 1), first, first + 1, call, call + 1]


def test_every_instruction_of_a_stub_has_a_backtrace(debug):
    session = debug(f"break {line('first of sum')}", "run", *["stepi", "bt"] * 28)
    stacks = [session.frames(number) for number in range(28)]
    assert {(len(stack), stack[0][0], stack[1]) for stack in stacks} == {
        (2, "sum", ("main", line("call")))
    }, session.text


def test_a_pointer_can_be_corrected_at_the_stop(debug):
    session = debug("run", "set $x0 = head", "next", "print head->value", "adi errors")
    assert session.value("print head->value") == "9", session.text
    assert "2 times" not in session.of("adi errors")


def test_a_local_is_named(debug):
    session = debug(f"break {line('first of sum')}", "run", "adi refs --json head")
    found = session.json("adi refs --json head")["references"]
    assert {(each["name"], each["holder"]) for each in found if not each["leftover"]} == {
        ("head", "global"),
        ("node", "local"),
    }


def test_a_catchpoint_stops_at_the_free(debug):
    session = debug(f"break {line('call')}", "run", "adi catch free head->next", "continue", "bt")
    assert session.frames()[-1] == ("main", line("free")), session.text


def test_a_blocked_thread_is_left_in_its_call(debug, machine):
    commands = f"break {line('wake')}", "run", "continue", "continue", "thread 2", "bt", "thread 1"
    session = debug(*commands, "continue", args=["thread"])
    assert ("wait_for_input", line("read")) in session.frames(), session.text
    assert "total 1\n" in session.text and session.exited_normally
    assert session.text.count("qemu lets the others run on") == ("--emulator" in machine.options)


def test_what_does_not_work_is_refused_by_name(debug):
    commands = "adi step", "adi watch head", "adi pool take give"
    session = debug("run", *commands)
    for command in commands:
        name = " ".join(command.split()[:2])
        assert f"`{name}` does not work on AArch64" in session.of(command)


@pytest.mark.real_kernel("a dump needs ptrace")
def test_a_dump_at_an_error_has_the_programs_own_frames(debug, tmp_path):
    debug("run", f"adi dump {tmp_path}/core")
    assert answers(tmp_path / "core", "check --json stale")[0]["verdict"] == "freed"
    text = ask(tmp_path / "core", "backtrace").stdout
    assert re.search(rf"#0 main  \S+:{line('write')}\n", text)


@pytest.mark.real_kernel("qemu writes no usable core")
@pytest.mark.skipif(not kernel_writes_cores(), reason="cores do not go to the working folder")
def test_the_kernels_core_has_every_threads_stack(machine, arm_build, engine):
    machine.checked(arm_build(SOURCE, "-w"), "abort", engine=engine, preexec_fn=allow_cores)
    (core,) = machine.folder.glob("core*")
    assert answers(core, "check --json stale")[0]["pointer_version"]
    text = ask(core, "backtrace").stdout
    assert re.search(rf"main  \S+:{line('abort')}\n", text)
    assert re.search(rf"wait_for_input  \S+:{line('read')}\n", text)
