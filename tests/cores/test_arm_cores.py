"""AArch64 cores of programs that never ran under adidbg, with and without the hardware's tags."""

import json
import random
import re
import shutil
import sys

import pytest
from support.cores import answers, ask
from support.paths import TESTS
from support.programs import run

import adidbg
from adidbg.commands.open_core import CoreFiles, core_context
from adidbg.commands.postmortem import opening_lines
from adidbg.cores.core import Core
from adidbg.elf.corefile import write_core
from adidbg.errors import AdidbgError
from adidbg.shell.interpreter import Interpreter

FREED = "use after free: the pointer's block was freed, and its memory is still free"
REUSED = "use after free: the pointer's block is gone, and its memory has been reused"
UNKNOWN = "cannot tell whether"
STORIES = {
    "freed.O0": FREED,
    "fast_bin.O0": FREED,
    "merged.O0": FREED,
    "into_top.O0": FREED,
    "split.O0": FREED,
    "moved.O0": FREED,
    "twice.O0": FREED,
    "lookalike.O0": FREED,
    "local_lookalike.O0": FREED,
    "grown.O0": FREED,
    "thread.O0": FREED,
    "reused.O0": REUSED,
    "reused.O2": REUSED,
    "unmapped.O0": "use after free: the pointer's block was freed, and its memory went back",
    "own_tags.O0": "use after free: the pointer's block is gone, and its memory has been given",
    "overflow.O0": "heap overflow: 0 bytes past the end",
    "large_overflow.O0": "heap overflow: 0 bytes past the end",
    "in_libc.O0": "heap overflow: 0 bytes past the end",
    "in_libc.O2": "heap overflow: 0 bytes past the end",
    "underflow.O0": "heap overflow: 1 byte before",
    "far.O0": "heap overflow: 24 bytes past the end",
    "far.O2": "heap overflow: 24 bytes past the end",
    "far_into_freed.O0": "heap overflow: 24 bytes past the end",
    "two_away.O0": "heap overflow: 80 bytes past the end",
    "two_away.O2": "heap overflow: 80 bytes past the end",
    # Each of these leaves the same evidence as the other kind of error would.
    "stride.O0": UNKNOWN,
    "stride.O2": UNKNOWN,
    "stripped.O0": "cannot tell what happened: the pointer has no tag",
    "reused.async": "cannot tell what happened: such a fault has no address",
}
# Of traced.cpp. A scene's name starts with its true cause, which is all that may ever be said.
CAUSES = {"ovf": "heap overflow", "uaf": "use after free", "non": None}
UNDECIDED = (
    *("ovf_column.O2", "ovf_cursor.O0", "ovf_library.O0", "ovf_reference.O0", "ovf_stride.O0"),
    *("ovf_vector.O0", "ovf_vector_start.O0", "uaf_range.O0", "uaf_range.O2"),
)
COMMANDS = (
    *("heap", "heap --freed --json", "check", "check victim", "check --json --size 99 after"),
    *("refs victim", "refs after", "colors", "colors victim", "x/256 victim", "backtrace"),
)


@pytest.fixture(scope="module")
def cores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cores")
    run(["tar", "-xSf", TESTS / "fixtures/aarch64/cores.tar.xz", "-C", folder], check=True)
    return folder


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traced")
    run(["tar", "-xSf", TESTS / "fixtures/aarch64/traced.tar.xz", "-C", folder], check=True)
    return folder


def opening(core):
    host = CoreFiles(str(core)).open()
    return "\n".join(opening_lines(core_context(host), host))


def names(found):
    return {each["name"]: each["verdict"] for each in found["references"] if each["name"]}


@pytest.mark.parametrize("name", STORIES)
def test_opening_tells_what_happened_and_nothing_else(cores, name):
    text = opening(cores / name)
    assert STORIES[name] in text
    said = [
        each
        for each in ("use after free", "overflow", "cannot tell")
        if each in text.replace(name[:-3], "")
    ]
    assert len(said) <= 1 and "warning: the core" not in text
    assert ("double free" in text) == (name == "twice.O0")


@pytest.mark.parametrize("level", ["O0", "O2"])
@pytest.mark.parametrize("program", ["whole", "stripped", "missing"])
def test_the_pointer_is_followed_back_to_its_true_cause(traced, tmp_path, level, program):
    name, found = f"traced-{level}", sorted(traced.glob(f"*.{level}"))
    if program == "whole":
        shutil.copy(traced / name, tmp_path)
    elif program == "stripped":
        run(["aarch64-linux-gnu-strip", traced / name, "-o", tmp_path / name], check=True)
    assert len(found) >= 8
    for core in found:
        if (program, core.name) == ("missing", "ovf_passed.O0"):
            continue  # only the code tells it from a use after free
        (tmp_path / core.name).hardlink_to(core)
        text, cause = opening(tmp_path / core.name), CAUSES[core.name[:3]]
        said = re.findall(
            r"^(heap overflow|use after free|cannot tell|damaged)", text, re.MULTILINE
        )
        allowed = [[cause] if cause else []]
        if cause and (program == "missing" or core.name in UNDECIDED):
            allowed += [["cannot tell"], []] if program == "missing" else [["cannot tell"]]
        assert said in allowed, f"{core.name}: {text}"


def test_a_double_free_beside_a_block_of_the_same_tag_is_called_one(traced):
    assert "double free" in opening(traced / "uaf_twice.O0")


def test_a_threads_stack_just_below_the_heap_has_its_locals_named(traced):
    assert re.search(r"row +local of work", opening(traced / "uaf_thread.O0"))


@pytest.mark.parametrize(
    ("name", "functions"),
    [
        ("in_libc.O2", ["in_libc", "main"]),
        ("callback.O2", ["freed", "compare", "callback", "main"]),
        ("handler.O0", ["freed", "on_signal", "handler", "main"]),
        ("aborts.untagged", ["aborts", "main"]),
        ("null.O0", ["touch", "null", "main"]),
    ],
)
def test_backtrace_passes_signed_addresses_signal_frames_and_a_missing_libc(cores, name, functions):
    assert re.findall(r"#\d+ (\w+)  \S*faults.c", opening(cores / name)) == functions


def test_commands_answer_from_the_tags(cores):
    questions = "heap", "check victim", "check successor", "check --size 49 successor", "check"
    questions += "refs successor", "refs victim", "x/80 victim", "colors --lines 9 victim", "colors"
    heap, stale, valid, over, audit, both, own, examined, drawn, chunks = answers(
        cores / "reused.O0", *(re.sub(r"^\S+", r"\g<0> --json", each) for each in questions)
    )
    old, new = stale["pointer_version"], valid["pointer_version"]
    assert (old, new) == (int(stale["address"], 16) >> 56, int(valid["address"], 16) >> 56)
    assert [(each["verdict"], each["memory_version"]) for each in (stale, valid, over)] == [
        ("stale", new),
        ("valid", new),
        ("out-of-bounds", 0),
    ]
    assert [block["size"] for block in heap["blocks"]] == [16, 48, 48, 48]
    assert valid["block"] in heap["blocks"] and valid["block"]["address"] == valid["address"]
    assert (audit["ok"], names(audit["dangling"])) == (False, {"victim": "stale"})
    assert names(both) == {"victim": "stale", "successor": "valid"}
    assert names(own) == {"victim": "stale"}
    assert [each["holder"] for each in own["references"]].count("block") == 1
    assert examined["versions"] == [new, new, new, 0, heap["blocks"][3]["version"]]
    assert [line["version"] for line in drawn["lines"]][3:8] == [0, new, new, new, 0]
    assert chunks["chunks"][0]["versions"] == [block["version"] for block in heap["blocks"]]


def test_every_mapping_of_every_arena_is_walked(cores):
    (grown,), (threaded,) = (answers(cores / f"{n}.O0", "heap --json") for n in ("grown", "thread"))
    sizes = [block["size"] for block in grown["blocks"]]
    assert (sizes.count(1008), len(sizes), grown["caveats"]) == (3999, 3999 + 4 + 1, [])
    assert [each["size"] for each in threaded["blocks"] if each["arena"] == 1] == [48, 208]


def test_an_asynchronous_fault_leaves_stale_pointers_and_damage(cores):
    assert re.search(r"victim +global in faults-O2; tag", opening(cores / "reused.async"))
    assert re.search(r"overflow of the chunk .*48 bytes, live", opening(cores / "in_libc.async"))


def test_a_thread_local_is_named(cores):
    (audit,) = answers(cores / "aborts.O0", "check --json")
    assert names(audit["dangling"]) == {"victim": "freed", "own": "freed"}


def test_a_core_without_tags_has_glibcs_own_heap(cores):
    freed, live = answers(cores / "aborts.untagged", "check --json victim", "refs --json after")
    assert (freed["verdict"], freed["memory_version"]) == ("freed", None)
    assert (live["block"]["size"], live["references"][0]["name"]) == (56, "after")
    assert "no versions" in ask(cores / "aborts.untagged", "colors victim").stderr


def test_a_script_can_hold_cores_of_both_architectures(cores):
    arm = adidbg.open_core(str(cores / "reused.O0"))
    x86 = adidbg.open_core(str(TESTS / "fixtures/format-3/core.xz"))
    assert [arm.check("victim").verdict, x86.check("freed").verdict] == ["stale", "freed"]
    assert arm.check("$sp").verdict == "not-heap"


@pytest.mark.skipif(not shutil.which("gdb-multiarch"), reason="needs gdb-multiarch")
def test_gdb_gives_the_same_answers(cores):
    questions = "check --json victim", "heap --json", "x/80 --json victim"
    script = [f"-ex=adi {each}" for each in (*questions, "refs successor")]
    command = [sys.executable, "-m", "adidbg", "gdb", "--core", cores / "reused.O0"]
    result = run([*command, "-nx", "-batch", *script])
    found = [json.loads(line) for line in result.stdout.splitlines() if line.startswith("{")]
    expected = answers(cores / "reused.O0", *questions)
    assert names(found[0].pop("held")) == names(expected[0].pop("held"))
    assert found == expected
    assert REUSED in result.stdout and re.search(r"victim .*STALE", result.stdout)


def test_a_register_of_a_stripped_program_is_not_taken_for_a_variable(cores, tmp_path):
    shutil.copy(cores / "two_away.O0", tmp_path)
    run(["aarch64-linux-gnu-strip", cores / "faults-O0", "-o", tmp_path / "faults-O0"], check=True)
    assert STORIES["two_away.O0"] in opening(tmp_path / "two_away.O0")
    (tmp_path / "faults-O0").unlink()
    assert "use after free" not in opening(tmp_path / "two_away.O0")


def test_a_core_without_its_files_headers_takes_the_program_that_is_named(cores, tmp_path):
    core = Core(str(cores / "freed.O0"))
    loads = [load for load in core.dumped if load.start not in core.modules.values()]
    with (tmp_path / "core").open("wb") as file:
        write_core(file.fileno(), core.notes, loads, core.fd, core.extents, core.tagged)
    assert "name the right file" in opening(tmp_path / "core")
    text = ask(tmp_path / "core", flags=[cores / "faults-O0", "-ex", "backtrace"])
    assert "#0 freed" in text.stdout and FREED in text.stderr


def test_a_core_that_has_lost_its_tags_does_not_guess(cores):
    whole = cores / "lookalike.O0"
    (cores / "cut").write_bytes(whole.read_bytes()[: Core(str(whole)).tagged[0].offset])
    text = opening(cores / "cut")
    assert "truncated" in text and "cannot tell" in text and "use after free" not in text


@pytest.mark.parametrize("seed", range(12))
def test_damage_gives_no_traceback(cores, seed):
    chance, source = random.Random(seed), cores / "reused.O0"
    data, core = bytearray(source.read_bytes()), Core(str(source))
    heap = next(load for load in core.dumped if load.start == core.tagged[0].start)
    for start, size in (0, 4096), (heap.offset, 1024), (core.tagged[0].offset, 32):
        for _ in range(chance.choice((0, 2, 20))):
            data[start + chance.randrange(size)] = chance.randrange(256)
    (cores / "damaged").write_bytes(data)
    try:
        host = CoreFiles(str(cores / "damaged")).open()
    except AdidbgError:
        return
    interpreter = Interpreter(core_context(host), host)
    assert list(opening_lines(interpreter.context, host))
    for command in COMMANDS:
        try:
            assert list(interpreter.run(command))
        except AdidbgError as error:
            assert error.cause
