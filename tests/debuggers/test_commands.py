"""The `adi` commands, in real debuggers."""

import pytest
from support.debuggers import checked, checked_gdb, checked_lldb, line_of, source_of

from adidbg.abi.layout import offset_of
from adidbg.abi.memory_map import STATE_ADDRESSES
from adidbg.abi.state import Header
from adidbg.commands.registry import COMMANDS

HEAP = source_of("reused_slot.c")
TO_THE_END = (f"break {line_of(HEAP, 'end')}", "run")


@pytest.fixture(scope="module")
def program(build):
    return build(HEAP)


def test_verdicts(debugger, program):
    verdicts = {
        "live": "valid",
        "--size 10 live": "valid",
        "--size=11 live": "out-of-bounds",
        "live + 10": "out-of-bounds",
        "large + 3000000": "valid",
        "freed": "freed",
        "old": "stale",
        "#1": "stale",
        "live + (1L << 35)": "unallocated",
        "&global": "not-heap",
        "0": "not-heap",
    }
    commands = {f"adi check --json {text}": verdict for text, verdict in verdicts.items()}
    seen = checked(debugger, program, *TO_THE_END, "adi check old", *commands)
    assert {command: seen.json(command)["verdict"] for command in commands} == commands
    stale = seen.json("adi check --json old")
    assert stale["block"]["allocated"][0]["line"] == line_of(HEAP, "old")
    assert stale["owner"]["version"] == stale["memory_version"] != stale["pointer_version"]
    assert "the memory now belongs to block #" in seen.of("adi check old")


def test_heap_listing(debugger, program):
    commands = ("adi heap --json", "adi heap --limit 2", "adi heap --json --freed")
    seen = checked(debugger, program, *TO_THE_END, *commands)
    heap = seen.json("adi heap --json")
    sizes = [block["size"] for block in heap["blocks"]]
    assert sizes[-2:] == [10, 1 << 22]
    assert (heap["live_blocks"], heap["live_bytes"]) == (len(sizes), sum(sizes))
    assert "4,194,304" in seen.of("adi heap --limit 2")
    assert seen.of("adi heap --limit 2").count("program.c:") == 2
    assert seen.json("adi heap --json --freed")["blocks"][-1]["size"] == 1000


def test_many_blocks(debugger, program):
    commands = ("adi heap --json --limit 3", "adi check --json #150000")
    seen = checked(debugger, program, *TO_THE_END, *commands, args=["200000"])
    heap = seen.json(commands[0])
    assert heap["live_blocks"] > 200000 and heap["omitted"] == heap["live_blocks"] - 3
    assert seen.json(commands[1])["block"]["serial"] == 150000


def test_status_names_what_a_breakpoint_leaves_unchecked(program):
    breaks = [
        "python f = gdb.selected_frame(); end = f.pc()",
        "python start = gdb.decode_line(str(f.find_sal().line - 1))[1][0].pc",
        "python pcs = [each['addr'] for each in f.architecture().disassemble(start, end)]",
        "python for pc in pcs: gdb.Breakpoint(f'*{pc}')",
    ]
    status = "adi status --json"
    seen = checked_gdb(
        program, status, *TO_THE_END, status, *breaks, "next", status, "delete", "next", status
    )
    before, running, lifted, restored = (seen.json(status, n) for n in range(4))
    assert before["checking"] and before["coverage"] is None
    assert running["coverage"]["checked"] > 0.9 * running["coverage"]["sites"] > 1000
    assert lifted["lifted"] and not running["lifted"] and not restored["lifted"]


def test_mistakes_get_one_line_with_the_next_step(debugger, program):
    early = ["adi heap", "adi check live", "adi errors"]
    late = [
        "adi nonsense",
        "adi check missing",
        "adi check 1.5",
        "adi check ((",
        "adi check #99999999999",
        "adi check live --json",
        "adi check --size 0 live",
        "adi heap --limit many",
        "adi heap --limit",
        "adi heap --\x1b[2J",
        "adi errors 1",
    ]
    seen = checked(debugger, program, *early, *TO_THE_END, *late)
    for command in early + late:
        next_step = "; " in seen.of(command) or "invalid command 'adi" in seen.of(
            command
        )  # lldb 19
        assert seen.of(command).count("\n") == 1 and next_step, command
        assert "\x1b" not in seen.of(command)


@pytest.mark.parametrize("field", ["magic", "spans", "span_count", "span_stride", "stacks"])
def test_overwritten_state_is_reported(debugger, program, field):
    scribble = f"set *(long *) {STATE_ADDRESSES[0] + offset_of(Header, field)} = -2"
    seen = checked(debugger, program, *TO_THE_END, scribble, "adi heap", "print 1")
    assert "damaged" in seen.of("adi heap") and seen.value("print 1") == "1"


def test_help(debugger, program):
    helps = [f"help adi {command.name}" for command in COMMANDS]
    seen = checked(debugger, program, "help adi", *helps)
    assert all(command.name in seen.of("help adi") for command in COMMANDS)
    assert all("Example: adi " in seen.of(each) and "--json" in seen.of(each) for each in helps)


def test_gdbs_functions_and_its_checkpoint(program):
    answers = {
        "print $adi_valid(live)": "1",
        "print $adi_valid(live, 11)": "0",
        "print $adi_valid(old)": "0",
        "print $adi_valid(&global)": "1",
        "print $adi_size(live + 3)": "10",
        "print $adi_size(freed)": "0",
        "print $adi_tag(&global)": "0",
        "print $adi_tag(old) != $adi_tag(heir)": "1",
    }
    stop = f"{TO_THE_END[0]} if $adi_size(large) > 1000"
    misuse = ("print $adi_size()", "print $adi_tag(1.5)")
    seen = checked_gdb(program, stop, "run", *answers, *misuse, "checkpoint")
    assert {command: seen.value(command) for command in answers} == answers
    assert all("the form is $adi_" in seen.of(command) for command in misuse)
    assert "does not roll the tagged heap back" in seen.of("checkpoint")


def test_completion_in_gdb(program):
    completions = {
        "complete adi st": "adi start\nadi status\nadi step\nadi stop\n",
        "complete adi heap --l": "adi heap --limit\n",
        "complete adi check --json globa": "adi check --json global\n",
    }
    seen = checked_gdb(program, *completions)
    assert {each: seen.of(each) for each in completions} == completions


def test_completion_in_lldb(program):
    def complete(text):
        return (
            f"script found = lldb.SBStringList(); _ = lldb.debugger.GetCommandInterpreter()"
            f".HandleCompletion({text!r}, {len(text)}, 0, -1, found); print(*list(found)[1:])"
        )

    names = [complete("adi st"), complete("adidbg st")]
    variables = [complete("adi check --json fre"), complete("adi examine fre")]
    counts = ["adi examine/130 --json freed", "adi x /130 --json freed -0", "adi a/1 live = 7"]
    seen = checked_lldb(program, "version", *TO_THE_END, *names, *variables, *counts)
    has_options = int(seen.of("version").split()[2].partition(".")[0]) >= 19
    assert seen.of(names[not has_options]) == "start status step stop\n"
    assert not has_options or [seen.of(each) for each in variables] == ["freed\n"] * 2
    assert seen.json(counts[0])["versions"] == seen.json(counts[1])["versions"] == [1, 1, 1]
    assert seen.of(counts[2]).endswith("\t7\n")
