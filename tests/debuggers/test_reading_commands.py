"""The commands that read the heap: one set of answers for every debugger, and for a core."""

import json
import os
import re

import pytest
from support.debuggers import line_of, source_of
from support.paths import PROGRAMS
from support.scenarios import DEBUGGERS, at_ready, on_core, python

from adidbg.abi.memory_map import SHADOW_AT, STATE_ADDRESSES

SOURCE = (PROGRAMS / "holders.c").read_text()
GUEST, ORDER, LEAVE = (line_of(SOURCE, marker) for marker in ("guest", "order", "leave"))
# Whoever has a pointer to block #1, by the kind of place.
HOLDERS = {
    ("local", "guest"),
    ("local", "first"),
    ("local", "borrowed"),
    ("global", "stats.last"),
    ("block", "shop->best[1][2]"),
    ("block", "shop->extra[2]"),
    ("block", "shop->ledger[19000]"),
    ("block", "shop->orders->buyer"),
    ("block", "shop->orders->next->buyer"),
}
READING = [
    "adi refs --json #1",
    "adi refs --json member",
    "adi refs --json bytes",
    "adi refs --limit 2 #1",
    "adi check --json #1",
    "adi check #1",
    "adi check --json",
    "adi history --json #1",
    "adi history member",
    "adi examine/130 member",
    "adi x/192 --json bytes",
    "adi examine --json /100000 large",
    "adi colors --lines 16 member",
    "adi colors --json",
    "adi colors",
    "adi leaks --json",
    "adi leaks",
    "adi heap --json",
    "adi heap --json --freed",
    "adi heap --json --size 104",
    "adi heap --json --size 100000..",
    f"adi heap --json --site holders.c:{ORDER}",
    "adi heap --json --site lo*",
    "adi heap --json --since '#24' --size ..300",
    "adi heap --json --color 14",
    "adi heap --json --by site",
    "adi heap --by size --limit 1",
]
MISTAKES = [
    "adi refs",
    "adi refs 16",
    "adi history 16",
    "adi examine/0 member",
    "adi examine/many member",
    "adi examine/99999999999 member",
    "adi colors --lines 4",
    "adi colors --lines 0 member",
    "adi check --size 4",
    "adi heap --by mood",
    "adi heap --size 9..3",
    "adi heap --size ..",
    "adi heap --color 99",
    "adi heap --since soon",
    "adi heap --site --freed",
    "adi heap --freed=yes",
    "adi leaks now",
]
NARROW = {"COLUMNS": "50", "FORCE_COLOR": "1"}


@pytest.fixture(scope="module")
def holders(build):
    return build(PROGRAMS / "holders.c", "-pthread")


@pytest.fixture(scope="module", params=[*DEBUGGERS, "core"])
def seen(request, holders):
    environment = os.environ | NARROW | {"NO_COLOR": "1"}
    if request.param == "core":
        return on_core(holders, *READING, *MISTAKES, env=environment)
    return at_ready(request.param, holders, *READING, *MISTAKES, env=environment)


def named(answer):
    return {(each["holder"], each["name"]) for each in answer["references"] if each["name"]}


def sizes(seen, filters):
    return [block["size"] for block in seen.json(f"adi heap --json {filters}".strip())["blocks"]]


def test_refs_names_variables_and_fields(seen):
    answer = seen.json("adi refs --json #1")
    assert named(answer) >= HOLDERS | {("thread-local", "own")}
    assert {name for _, name in named(answer) - HOLDERS} <= {"own", "argument", "mapped[3]"}
    by_name = {each["name"]: each for each in answer["references"]}
    assert {each["verdict"] for each in answer["references"]} == {"stale"}
    assert by_name["stats.last"]["target"]["offset"] == 8
    assert (by_name["borrowed"]["thread"], by_name["borrowed"]["frame"]["function"]) == (
        2,
        "worker",
    )
    (mapped,) = (each for each in answer["references"] if each["holder"] == "mapping")
    assert (mapped["name"], mapped["guess"]) == ("mapped[3]", True)
    assert re.search(r"and \d+ more; --limit", seen.of("adi refs --limit 2 #1"))


def test_refs_of_a_live_block_marks_the_stale_ones(seen):
    found = seen.json("adi refs --json member")["references"]
    assert [e["name"] for e in found if e["verdict"] == "valid" and e["name"]] == ["member"]
    assert {(e["holder"], e["name"]) for e in found if e["verdict"] == "stale"} >= HOLDERS


def test_a_pointer_just_past_a_block_is_one_of_its_own(seen):
    assert named(seen.json("adi refs --json bytes")) == {
        ("global", "bytes"),
        ("global", "exact_end"),
    }


def test_check_says_where_a_stale_pointer_is_still_held(seen):
    answer = seen.json("adi check --json #1")
    assert answer["verdict"] == "stale" and answer["held"]["total"] >= len(HOLDERS)
    assert re.search(r"still held in\n(    .*\n)*    stats.last +global", seen.of("adi check #1"))


def test_the_audit_finds_every_dangling_pointer_and_no_other(seen):
    answer = seen.json("adi check --json")
    assert not answer["ok"] and answer["wrong_blocks"] == 0
    assert named(answer["dangling"]) == named(seen.json("adi refs --json #1"))


def test_history_is_newest_first(seen):
    new, old = seen.json("adi history --json #1")["blocks"]
    assert (new["state"], old["state"], old["serial"]) == ("live", "freed", 1)
    assert (old["allocated"][0]["line"], old["freed"][0]["line"]) == (GUEST, LEAVE)
    marked = [line for line in seen.of("adi history member").splitlines() if "<-" in line]
    assert len(marked) == 1 and marked[0].startswith(f"live block #{new['serial']} ")


def test_examine_gives_a_version_a_line(seen):
    member = seen.json("adi refs --json member")["block"]
    assert seen.of("adi examine/130 member") == f"{member['address']}:\t{member['version']:X} 1 1\n"
    assert seen.json("adi x/192 --json bytes")["valid_bytes"][:2] == [64, 64]
    untouched = seen.json("adi examine --json /100000 large")
    assert untouched["versions"] == [int(untouched["address"], 16) >> 40 & 15] * 1563


def test_colors_fit_the_terminal_and_read_without_colour(seen):
    around, whole = seen.of("adi colors --lines 16 member"), seen.of("adi colors")
    assert "\x1b" not in around + whole
    assert max(map(len, (around + whole).splitlines())) <= 50
    assert f"[{seen.json('adi refs --json member')['block']['version']:>2}]  ." in around
    assert ". free" in around and ". freed" in whole
    slots = seen.json("adi colors --json")["slots"]
    assert sum(each["live"] for each in slots) == seen.json("adi heap --json")["live_blocks"]


def test_leaks_are_told_apart(seen):
    leaks = seen.json("adi leaks --json")["leaks"]
    assert [(leak["bytes"], leak["direct"]) for leak in leaks] == [(200, True), (300, False)]
    assert "Lost directly: 200 bytes in 1 block; indirectly: 300 bytes" in seen.of("adi leaks")


def test_heap_filters(seen):
    assert sizes(seen, "--freed") == [40] * 19
    assert sizes(seen, "--size 104") == sizes(seen, f"--site holders.c:{ORDER}") == [104, 104]
    assert sizes(seen, "--size 100000..") == [160000, 1 << 20]
    assert sizes(seen, "--site lo*") == [200, 300]
    assert sizes(seen, "--since '#24' --size ..300")[:3] == [128, 200, 300]
    blocks = seen.json("adi heap --json")["blocks"]
    of_color = [block["size"] for block in blocks if block["version"] == 14]
    assert sizes(seen, "--color 14") == of_color != []


def test_heap_groups(seen):
    answer = seen.json("adi heap --json --by site")
    assert sum(group["bytes"] for group in answer["groups"]) == answer["live_bytes"]
    (orders,) = (group for group in answer["groups"] if group["site"]["line"] == ORDER)
    assert (orders["blocks"], orders["bytes"]) == (2, 208)
    assert re.search(r"1,048,576 +1  1048576\nand \d+ smaller", seen.of(READING[-1]))


def test_mistakes_get_one_line_with_the_next_step(seen):
    for command in MISTAKES:
        assert seen.of(command).count("\n") == 1 and "; " in seen.of(command), command


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [("gcc", "-O2"), ("gcc", "-O2 -gdwarf-4"), ("clang", "-O2"), ("clang", "-O0 -gsplit-dwarf")],
)
def test_names_survive_optimisation_and_other_debug_formats(build, compiler, flags):
    program = build(PROGRAMS / "holders.c", "-pthread", *flags.split(), compiler=compiler)
    assert named(at_ready("gdb", program, READING[0]).json(READING[0])) >= HOLDERS


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_vtables_name_classes_and_fields(build, debugger):
    commands = ["adi heap --json", "adi heap --json --type *Circle", "adi refs --json tag"]
    seen = at_ready(debugger, build(PROGRAMS / "shapes.cpp"), *commands)
    kinds = [block["type"] for block in seen.json(commands[0])["blocks"] if block["type"]]
    assert kinds[:2] == ["long", "std::vector<geo::Shape *> storage"]
    assert kinds[2:] == ["geo::Shape", "geo::Circle", "geo::Circle", "geo::Circle[3]"]
    assert len(seen.json(commands[1])["blocks"]) == 2
    field = ("block", "((Circle *)shapes[2])->tag")
    assert named(seen.json(commands[2])) == {("global", "tag"), field}


def test_a_stripped_program_still_has_classes_and_holders(build):
    program = build(PROGRAMS / "shapes.cpp", "-s", "-Wl,--export-dynamic-symbol=ready")
    seen = at_ready("gdb", program, "adi heap --json --by type", "adi refs --json #2")
    groups = seen.json("adi heap --json --by type")["groups"]
    assert {group["type"]: group["blocks"] for group in groups}["geo::Circle"] == 2
    assert {"global", "block"} <= {
        e["holder"] for e in seen.json("adi refs --json #2")["references"]
    }


@pytest.mark.parametrize("debugger", DEBUGGERS)
def test_scripts_get_typed_objects(holders, debugger):
    facts = (
        "[heap.check('#1').verdict, heap.check(heap.block(2).address).verdict == 'freed',"
        " [b.live for b in heap.history('member')], max(b.size for b in heap.blocks()),"
        " len(list(heap.blocks(freed=True))), heap.errors(), [k.size for k in heap.leaks()],"
        " sorted(r.place.name for r in heap.refs('bytes') if r.place.name), heap.audit().ok]"
    )
    script = python(debugger, f"import adidbg, json; heap = adidbg.current(); x = {facts}")
    show = python(debugger, "print(json.dumps(x))")
    seen = at_ready(debugger, holders, script, show, "adi colors member", env=os.environ | NARROW)
    assert json.loads(seen.of(show)) == [
        *("stale", True, [True, False], 1 << 20, 19, [], [200, 300]),
        *(["bytes", "exact_end"], False),
    ]
    assert re.search(r"\x1b\[[\d;]+m\[ ?\d+\]\x1b\[0m", seen.of("adi colors member"))


def test_the_audit_notices_a_damaged_table(holders):
    entry = f"*(short *)({STATE_ADDRESSES[0] + SHADOW_AT} + ((long)member & 0xfffffffff) / 64 * 2)"
    seen = at_ready("gdb", holders, f"set var {entry} = 0x8f80", "adi check", "adi check --json")
    assert re.search(r"is free, not v\d+ for 40 bytes, in live block", seen.of("adi check"))
    assert seen.json("adi check --json")["wrong_blocks"] == 1


POOLED = source_of("pool_and_protected.c")


def test_pools_and_protected_blocks_are_no_damage(build, adidbg):
    program = build(POOLED, "-I", adidbg("path", "include").stdout.strip())
    commands = ["adi check --json", "adi refs --json kept", "adi history --json gone", "adi leaks"]
    seen = at_ready("gdb", program, *commands)
    audit, refs, history = map(seen.json, commands[:3])
    assert audit["wrong_blocks"] == 0 and named(audit["dangling"]) == {("global", "gone")}
    assert named(refs) == {("global", "kept")}
    assert [(each["size"], each["state"]) for each in history["blocks"]] == [
        (100, "freed"),
        (1024, "live"),
    ]
    assert seen.of("adi leaks").startswith("No leaks")


def test_the_audit_finds_damaged_padding_under_the_guard_engine(build):
    source = (
        "#include <stdlib.h>\nchar *sound, *p;\nvoid ready(void) {}\n"
        "int main(void) { sound = malloc(10); p = malloc(10); p[12] = 1; ready(); }"
    )
    seen = at_ready("gdb", build(source), "adi check --json", flags=["--engine", "guard"])
    answer = seen.json("adi check --json")
    assert [(block["serial"], block["offset"]) for block in answer["padding"]] == [(2, 12)]
    assert answer["wrong_blocks"] == 0 and not answer["ok"]
