"""glibc's own heap, in cores and processes that never ran under adidbg."""

import lzma
import random
import re
import subprocess
import sys

import pytest
from support.cores import answers, ask
from support.debuggers import plain_gdb
from support.paths import PROGRAMS, ROOT
from support.programs import run

import adidbg
from adidbg.cores.core import Core
from adidbg.errors import AdidbgError
from adidbg.heap.glibc.heap import GlibcHeap
from adidbg.target import read_word

DAMAGE = {
    "overflow": "its size field is 0x4141",
    "off-by-one": "says that a free chunk",
    "top": "the top chunk's size field",
    "tcache": "its link in the tcache",
    "fast": "its link in the fast bin",
    "bin": "its backward link is 0x4343",
    "twice": "freed twice",
}


@pytest.fixture(scope="module")
def program(build):
    return build(PROGRAMS / "glibc_heap.c", "-w", "-pthread")


@pytest.fixture(scope="module")
def cores(program):
    """A folder with a core and the program's output for each kind of damage, and for none."""
    commands = ["break ready"]
    for name in DAMAGE:
        commands += [f"run {name} > {name}.out", f"gcore {name}"]
    commands += ["run overflow > /dev/null", "continue", "gcore aborted"]
    loader = run([sys.executable, "-m", "adidbg", "path", "gdb"]).stdout.strip()
    # Unlike gcore, this leaves out the arenas' unused addresses.
    commands += ["run '' > sound.out", f"source {loader}", "adi dump sound"]
    plain_gdb(program, *commands)
    return program.parent


def test_walk_finds_just_what_the_program_holds(cores):
    printed = re.findall(r"live (\w+) (\d+)", (cores / "sound.out").read_text())
    heap, audit = answers(cores / "sound", "heap --json", "check --json")
    found = {block["address"]: block["size"] for block in heap["blocks"]}
    assert {address: found.get(address) for address, _ in printed} == {
        address: int(size) for address, size in printed
    }
    # Six more are in globals and locals, and each thread has a table of its thread-locals.
    assert heap["live_blocks"] == len(found) == len(printed) + 6 + 3
    assert heap["live_bytes"] == sum(found.values())
    assert {block["arena"] for block in heap["blocks"]} >= {None, 0, 1, 2}
    assert (audit["ok"], audit["caveats"]) == (True, [])
    assert "no versions, no history" in heap["note"]


def test_pointers_are_checked_and_traced(cores):
    verdicts = {
        "victim": "valid",
        "mapped + 2000000": "valid",
        "--size 1300 victim": "out-of-bounds",
        "cached": "freed",
        "fast": "freed",
        "binned": "freed",
        "&head": "not-heap",
    }
    questions = [f"check --json {each}" for each in verdicts]
    *checks, inner, outer = answers(
        cores / "top", *questions, "refs --json *(head+8)", "refs --json head"
    )
    assert [check["verdict"] for check in checks] == list(verdicts.values())
    assert [check["block"]["where"] for check in checks[3:6]] == ["tcache", "fast bin", "bin"]
    (held,) = (each for each in inner["references"] if not each["leftover"])
    assert held["block"]["address"] == outer["block"]["address"]
    assert [each["name"] for each in outer["references"] if not each["leftover"]] == ["head"]
    assert adidbg.open_core(cores / "top").check("cached").verdict == "freed"
    assert "no versions, no history" in ask(cores / "top", "errors").stderr.splitlines()[-1]


def walk(target, core):
    return GlibcHeap(target, core.regions())


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_found_at_its_chunk(cores, name):
    core = Core(str(cores / name))
    (finding,) = walk(core, core).findings()
    assert f"hurt {finding.address:#x}\n" == (cores / f"{name}.out").read_text()
    assert DAMAGE[name] in finding.problem


def test_opening_an_aborted_core_names_the_overflow(cores):
    opening = ask(cores / "aborted").stdout
    assert "died of SIGABRT" in opening and "the C library said: " in opening
    assert re.search(r"damaged: the chunk at .*\n  most likely by an overflow of", opening)


class Overlay:
    def __init__(self, target, words):
        self.target, self.words = target, words

    def read(self, address, size):
        data = bytearray(self.target.read(address, size))
        for at, word in self.words.items():
            if address <= at <= address + size - 8:
                data[at - address : at - address + 8] = word.to_bytes(8, "little")
        return bytes(data)


def test_links_as_glibc_2_31_keeps_them(cores):
    core = Core(str(cores / "top"))
    chunks = list(walk(core, core).chunks())
    words = {}
    for chunk in (chunk for chunk in chunks if chunk.where in ("tcache", "fast bin")):
        words[chunk.address] = read_word(core, chunk.address) ^ chunk.address >> 12
        words[chunk.address + 8] = chunks[0].address * (chunk.where == "tcache")
    old = walk(Overlay(core, words), core)
    assert len(words) == 18 and list(old.chunks()) == chunks and len(old.findings()) == 1


@pytest.fixture(scope="module")
def newer(tmp_path_factory):
    """A core of glibc 2.43, and the state, address and size of each block that it printed."""
    fixture, core = ROOT / "tests/fixtures/glibc-2.43", tmp_path_factory.mktemp("newer") / "core"
    core.write_bytes(lzma.decompress((fixture / "core.xz").read_bytes()))
    rows = map(str.split, (fixture / "blocks.txt").read_text().splitlines())
    return core, {(state, address, int(size)) for state, address, size in rows}


def test_glibc_2_43_has_no_fast_bins_and_other_caches_and_mappings(newer):
    core, printed = newer
    live, freed, audit = answers(core, "heap --json", "heap --json --freed", "check --json")
    blocks = live["blocks"] + freed["blocks"]
    assert printed <= {(each["state"], each["address"], each["size"]) for each in blocks}
    # The other is the thread's table of thread-locals.
    assert live["live_blocks"] == sum(state == "live" for state, _, _ in printed) + 1
    assert {each["where"] for each in blocks} == {None, "mapped", "tcache", "bin"}
    assert (audit["ok"], audit["caveats"], audit["arenas"]) == (True, [], 2)


def test_damage_is_found_in_glibc_2_43(newer):
    core = Core(str(newer[0]))
    chunks = list(walk(core, core).chunks())
    cached = next(chunk for chunk in chunks if chunk.where == "tcache").address
    live = [chunk for chunk in chunks if chunk.live and chunk.arena == 0][-2].address
    for chunk, place, problem in ((cached, cached, "tcache"), (live, live - 8, "size field")):
        (finding,) = walk(Overlay(core, {place: 0x4141414141414141}), core).findings()
        assert finding.address == chunk and problem in finding.problem


def test_scribbled_heap_is_walked_to_an_end(cores):
    core = Core(str(cores / "twice"))
    heap = walk(core, core)
    (arena,) = heap.arenas
    headers = [chunk.address + 8 * n for chunk in heap.chunks() for n in range(-2, 3)]
    places = [*headers, *range(arena.address, arena.address + 160, 8), arena.end - 40]
    outcomes = set()
    for seed in range(150):
        chance = random.Random(seed)
        values = (
            0,
            17,
            33,
            chance.getrandbits(64),
            chance.getrandbits(12),
            *chance.sample(places, 3),
        )
        words = {chance.choice(places): chance.choice(values) for _ in range(1 + seed % 5)}
        try:
            scribbled = walk(Overlay(core, words), core)
        except AdidbgError:
            continue
        assert scribbled.totals()[0] == sum(chunk.live for chunk in scribbled.chunks())
        outcomes.add(len(scribbled.findings()))
    assert {1, 2} <= outcomes


def test_running_process_is_walked_and_left_alone(adidbg):
    script = "import sys; kept = [bytes(n) for n in range(600, 1600)]; print(); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", script], **pipes) as process:
        try:
            process.stdout.readline()
            commands = "-ex", "adi check", "-ex", "adi heap --size 1500..1600"
            result = adidbg("gdb", "-nx", "-batch", "-p", str(process.pid), *commands)
        finally:
            process.stdin.close()
    assert "the headers and free lists are sound" in result.stdout, result.stdout + result.stderr
    assert result.stdout.count("no versions, no history") == 2
    assert process.returncode == 0
