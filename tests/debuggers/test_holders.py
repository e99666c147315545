"""Names through containers, `adi why`, and the types of blocks, in every debugger and on a core."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest
from support.paths import PROGRAMS, ROOT
from support.scenarios import at_ready, on_core, python

SOURCE, AWKWARD = PROGRAMS / "containers.cpp", PROGRAMS / "awkward_holders.cpp"
REFS, TYPES = "adi refs --json target", "adi heap --json --by type"
WHY, WHY_TEXT = "adi why --json target", "adi why target"
COMMANDS = [REFS, TYPES, WHY, WHY_TEXT, "adi leaks --json", "adi leaks", "adi check target"]
COMMANDS += ["adi heap --json --type Box", "adi why --limit 1 target", "adi why --limit 0 target"]
COMMANDS += ["adi why", "adi why 16"]
BUILDS = {
    "gdb": "g++ -O0",
    "lldb": "clang++ -O0 -stdlib=libc++",
    "core": "g++ -O2 -gdwarf-4",
}


def marked(sign, source=SOURCE):
    """The names that a program's comments give after a sign."""
    comments = re.findall(r"; +//( [=~?!] .*)", source.read_text())
    pairs = (pair for each in comments for pair in re.findall(r" ([=~?!]) (.*?)(?= = |$)", each))
    return {name for mark, name in pairs if mark == sign}


@pytest.fixture(scope="module", params=BUILDS)
def seen(request, build):
    compiler, *flags = BUILDS[request.param].split()
    program = build(SOURCE, "-std=c++17", *flags, compiler=compiler)
    if request.param == "core":
        return on_core(program, *COMMANDS)
    return at_ready(request.param, program, *COMMANDS)


def test_every_holder_has_the_name_that_its_user_would_give_it(seen):
    found = [each for each in seen.json(REFS)["references"] if not each["leftover"]]
    sure = {each["name"] for each in found if not each["role"] and not each["guess"]}
    assert sure == marked("=")
    assert {each["name"] for each in found if each["role"] == "unused"} >= marked("~")
    assert not [each for each in found if re.search(r"_M_|__\w+_", each["name"] or "_M_")]


def test_blocks_have_types(seen):
    groups = {each["type"]: each for each in seen.json(TYPES)["groups"]}
    counts = {
        "App": 1,
        "Item": 1,
        "Box": 5,
        "Box[]": 1,
        "Derived": 1,
        "Diamond": 1,
        "Cycle": 2,
        "std::map<std::string, Item *> node": 4,
        "std::unordered_map<long, Item *> node": 50,
        "std::unordered_map<long, Item *> buckets": 1,
    }
    assert {name: groups[name]["blocks"] for name in counts} == counts
    assert not any(groups[name]["guessed"] for name in counts)
    assert len(seen.json("adi heap --json --type Box")["blocks"]) == counts["Box"]
    assert "is of type Item\n" in seen.of("adi check target")


def test_leaks_have_types(seen):
    types = sorted(leak["type"] for leak in seen.json("adi leaks --json")["leaks"])
    assert types == ["Cycle", "Cycle", "std::vector<Item *> storage"]
    assert "of type Cycle\n" in seen.of("adi leaks")


def test_why_gives_a_path_from_each_variable(seen):
    answer = seen.json(WHY)
    paths = [[step["name"] for step in path] for path in answer["paths"]]
    assert answer["reachable"] and answer["block"]["type"] == "Item"
    assert paths[0] == ["target"] and paths[-1] == ["local[0]"]
    assert ["waiting[1]"] in paths and ["mine[0]"] in paths
    (through,) = (path for path in paths if path[0] == "app")
    assert len(through) == 2 and through[1] in marked("=")
    assert {path[-1]["block"]["serial"] for path in answer["paths"]} == {answer["block"]["serial"]}
    assert "is reached from 5 roots" in seen.of(WHY_TEXT)
    assert "and from 4 more; --limit" in seen.of("adi why --limit 1 target")


def test_mistakes_with_why_get_the_next_step(seen):
    assert "give 1 or more" in seen.of("adi why --limit 0 target")
    assert "EXPR" in seen.of("adi why")
    assert "leads to no block" in seen.of("adi why 16")


SCRIPT = python("gdb", "import adidbg; print(adidbg.current().why('target', 1).paths[0].root.name)")


@pytest.fixture(scope="module")
def awkward(build):
    program = build(AWKWARD, "-pthread", f"-I{ROOT / 'runtime/include'}")
    why = "adi why --limit 30"
    commands = REFS, f"{why} --json target", "adi leaks --json", SCRIPT, TYPES
    return at_ready("gdb", program, *commands, "adi why --json owned", "adi why --json in_node")


def test_why_ends_in_the_owner_rather_than_a_nearer_weak_pointer(awkward):
    def ends(name):
        return [path[-1]["name"] for path in awkward.json(f"adi why --json {name}")["paths"]]

    assert ends("owned") == ["owned", "(*watched.owners)[3]"]
    assert sorted(ends("in_node")) == ["in_node", "watched.by_value[8]"]


def test_a_pointer_to_a_first_member_does_not_pass_for_the_type_of_its_block(awkward):
    groups = {each["type"]: each for each in awkward.json(TYPES)["groups"]}
    guessed = {name: groups[name]["guessed"] for name in ("Wrapper", "Counted", "long[]")}
    assert guessed == {"Wrapper": 0, "Counted": 1, "long[]": 1}


def test_a_name_through_a_damaged_container_is_a_guess_and_no_other_is(awkward):
    found = [each for each in awkward.json(REFS)["references"] if not each["leftover"]]
    assert {each["name"] for each in found if each["guess"]} == marked("?", AWKWARD)
    assert {each["name"] for each in found if each["role"]} == marked("~", AWKWARD)
    sure = {each["name"] for each in found if not (each["role"] or each["guess"])}
    assert sure == marked("=", AWKWARD)


def test_why_shortens_a_long_path_and_does_not_cross_a_pool(awkward):
    paths = {p[0]["name"]: p for p in awkward.json("adi why --limit 30 --json target")["paths"]}
    assert paths["pooled"][-1]["name"] == "pooled->item"
    assert not any(name.startswith("beside") for name in paths)
    assert paths["chain"][-1]["name"] == "chain->next{99}->item"
    assert sum(1 + step["skipped"] for step in paths["chain"]) == 101 > len(paths["chain"])
    assert awkward.of(SCRIPT) == "target\n"


def test_a_lost_block_without_siblings_is_typed_by_the_code_that_allocated_it(awkward):
    leaks = awkward.json("adi leaks --json")["leaks"]
    assert {leak.get("type", "unknown") for leak in leaks} == marked("!", AWKWARD)
    assert all(leak["type_guess"] for leak in leaks if "type" in leak)


@pytest.mark.parametrize(
    ("debugger", "batch", "option"), [("gdb", "-batch", "-ex"), ("lldb", "--batch", "-o")]
)
def test_why_on_a_terminal_shows_progress_and_takes_no_printed_value_for_a_root(
    build, debugger, batch, option
):
    program = build(AWKWARD, "-pthread", f"-I{ROOT / 'runtime/include'}")
    at_once = python(debugger, "import adidbg.progress; adidbg.progress._FIRST_AFTER = 0")
    commands = ("b ready", "run", at_once, "p 0-hidden", "adi why 0-hidden")
    options = [part for command in commands for part in (option, command)]
    argv = ["timeout", "120", sys.executable, "-m", "adidbg", debugger, batch, *options]
    ours, theirs = pty.openpty()
    text = b""
    streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen([*argv, "--", program], **streams), suppress(OSError):
        os.close(theirs)
        while more := os.read(ours, 4096):  # fails when the other end is closed
            text += more
    os.close(ours)
    shown = rb"\r\x1b\[Kadidbg: searching the heap: \d+%\r.*\r\x1b\[K\r+block #[^\n]* is leaked"
    assert re.search(shown, text), text
