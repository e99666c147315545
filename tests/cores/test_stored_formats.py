"""Cores and records of every format still open, and no damage gives a traceback or a hang."""

import json
import lzma
import os
import random
import resource
import shutil
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from support.cores import answers, ask
from support.paths import TESTS

import adidbg
from adidbg.abi.state import FORMAT, FORMAT_1_LAYOUT
from adidbg.commands.open_core import CoreFiles, core_context
from adidbg.commands.postmortem import opening_lines
from adidbg.cores.core import Core
from adidbg.errors import AdidbgError
from adidbg.heap.evidence import decode_error
from adidbg.heap.records import checksum, decode_records
from adidbg.heap.state import HeapState
from adidbg.shell.interpreter import Interpreter

FIXTURES = TESTS / "fixtures"
COMMANDS = (
    *("heap", "heap --json --freed", "heap --by site", "check", "check stale", "check large"),
    *("check #1", "history stale", "refs stale", "colors", "colors small", "x/256 small"),
    *("leaks", "errors", "errors 1", "errors --json", "status", "backtrace"),
)
ROUNDS = int(os.environ.get("DAMAGE_ROUNDS", "48"))


def place(stack):
    return [(frame["function"], frame["line"]) for frame in stack]


@pytest.mark.parametrize(
    ("machine", "number"),
    [("", n) for n in range(1, FORMAT + 1)] + [("aarch64", n) for n in range(3, FORMAT + 1)],
)
def test_core_of_each_format_agrees_with_its_report(machine, number):
    folder = FIXTURES / machine / f"format-{number}"
    (reported,) = json.loads((folder / "report.json").read_text())["errors"]
    questions = "errors --json 1", "heap --json", "check --json stale", "check --json freed"
    error, heap, stale, freed = answers(folder / "core.xz", *questions)
    assert (error["kind"], error["stale"]) == ("FMW", True)
    assert error["access"].items() >= reported["access"].items()
    assert place(error["stack"]) == place(reported["stack"]) == [("main", 15)]
    assert place(stale["block"]["freed"]) == place(reported["block"]["freed"])
    assert (stale["verdict"], freed["verdict"]) == ("stale", "freed")
    assert [block["size"] for block in heap["blocks"]] == [24, 200000, 64]
    newer = error["thread_name"], stale["threads"][0]["name"], error["block"]["moved_to_size"]
    assert newer == (("first", "first", 600) if number >= 3 else (None, None, None))
    assert stale["block"]["moved_to"] == error["block"]["moved_to"]


def records_in_core(number):
    heap = HeapState.open(Core(str(FIXTURES / f"format-{number}/core.xz")))
    return heap.read(heap.header.journal, heap.header.journal_used)


def test_the_runtime_stored_the_layout_that_format_1_implied():
    layout = FORMAT_1_LAYOUT._replace(format=2)
    assert Core(str(FIXTURES / "format-2/core.xz")).layout.record == layout
    assert decode_error(decode_records(records_in_core(2))[1]).layout.record == layout


@pytest.mark.parametrize("name", ["format-2", "aarch64/format-3"])
@pytest.mark.parametrize("with_format_1", [False, True])
def test_record_folder_reads_whole(adidbg, tmp_path, name, with_format_1):
    stored, folder = FIXTURES / name / "records", tmp_path / "records"
    shutil.copytree(stored, folder)
    (folder / "spool").write_bytes(lzma.decompress((stored / "spool.xz").read_bytes()))
    with open(folder / "journal", "ab") as journal:
        journal.write(records_in_core(1) * with_format_1)
    result = adidbg("report", "--json", tmp_path / "report.json", folder)
    report = json.loads((tmp_path / "report.json").read_text())
    assert result.returncode == 66 and "damaged" not in result.stdout, result.stdout
    # One run wrote to the journal and one to the spool, with their error at the same place.
    assert [error["count"] for error in report["errors"]] == [2, 1][: 1 + with_format_1]
    assert report["coverage"]["processes"] == 2 + with_format_1
    for error in report["errors"]:
        assert (error["kind"], error["stale"], error["block"]["offset"]) == ("FMW", True, 3)
        assert error["stack"][0]["module"].endswith("/program")


@pytest.fixture
def core(tmp_path):
    folder = FIXTURES / f"format-{FORMAT}"
    shutil.copy(folder / "program", tmp_path)
    (tmp_path / "core").write_bytes(lzma.decompress((folder / "core.xz").read_bytes()))
    return tmp_path / "core"


def offset_in(core, address):
    return next(e.offset + address - e.start for e in core.dumped if e.start <= address < e.end)


@contextmanager
def changed(path, changes):
    with open(path, "r+b", buffering=0) as file:
        before = [(at, os.pread(file.fileno(), len(data), at)) for at, data in changes]
        for at, data in changes:
            os.pwrite(file.fileno(), data, at)
        yield
        for at, data in before:
            os.pwrite(file.fileno(), data, at)


def test_newer_format_is_refused_by_name(core):
    whole = Core(str(core))
    at = offset_in(whole, HeapState.open(whole).field_address("format"))
    with changed(core, [(at, bytes([FORMAT + 1]))]):
        result = ask(core, "heap")
        assert result.returncode == 125 and result.stderr.count("\n") == 1
        assert f"format {FORMAT + 1}, and this adidbg reads {FORMAT}" in result.stderr
        with pytest.raises(AdidbgError, match=f"format {FORMAT + 1}"):
            adidbg.open_core(core)


@pytest.fixture
def bounded():
    """A hang, or a gigabyte more of memory, raises."""

    def expire(*_):
        raise TimeoutError

    limits = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * 4096
    resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30), limits[1]))
    handler = signal.signal(signal.SIGVTALRM, expire)
    yield lambda: signal.setitimer(signal.ITIMER_VIRTUAL, 20)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, handler)
    resource.setrlimit(resource.RLIMIT_AS, limits)


def interrogate(path):
    """How many commands answered. Anything but a refusal propagates."""
    answered = 0
    with suppress(AdidbgError):
        host = CoreFiles(str(path)).open()
        context = core_context(host)
        list(opening_lines(context, host))
        for command in COMMANDS:
            with suppress(AdidbgError):
                list(Interpreter(context, host).run(command))
                answered += 1
    return answered


def scribble(chance, old):
    number = int.from_bytes(old, "little")
    choices = (0, -1, number ^ 1 << chance.randrange(64), number + chance.randrange(-99, 99))
    choice = chance.choice((*choices, chance.getrandbits(64), chance.getrandbits(24)))
    return (choice % (1 << 64)).to_bytes(8, "little")


def words_in_use(data, start, end):
    pages = (at for at in range(start, end, 4096) if any(data[at : at + 4096]))
    words = (at for page in pages for at in range(page, min(page + 4096, end), 8))
    return [at for at in words if any(data[at : at + 8])]


@pytest.mark.parametrize("part", ["state", "records", "container"])
def test_damage_gives_an_answer_or_a_refusal(core, bounded, part):
    data, whole = core.read_bytes(), Core(str(core))
    assert interrogate(core) == len(COMMANDS)
    heap = HeapState.open(whole)
    record = offset_in(whole, heap.header.journal) + 32 + (len(heap.journal()[0].payload) + 7 & -8)
    payload = range(record + 32, record + 32 + len(heap.journal()[1].payload))
    tables = [load for load in whole.dumped if load.start < heap.layout.mapped.start]
    areas = {
        "state": [words_in_use(data, e.offset, e.offset + e.end - e.start) for e in tables],
        "records": [payload[::8]],
        "container": [range(0, 128, 8), words_in_use(data, 0, min(e.offset for e in whole.dumped))],
    }[part]
    refusals = 0
    for seed in range(ROUNDS // 3):
        chance = random.Random(seed)
        places = [chance.choice(chance.choice([*filter(None, areas)])) for _ in range(1 + seed % 6)]
        changes = {at: scribble(chance, data[at : at + 8]) for at in places}
        if part == "records":  # or the record would merely be dropped
            words = b"".join(changes.get(at, data[at : at + 8]) for at in payload[::8])
            changes[record + 24] = checksum(words).to_bytes(8, "little")
        print("seed", seed)
        bounded()
        with changed(core, changes.items()):
            refusals += len(COMMANDS) - interrogate(core)
    assert refusals or part == "records"


def test_core_cut_anywhere_gives_an_answer_or_a_refusal(core, bounded):
    chance, size = random.Random(0), core.stat().st_size
    answered = []
    for length in sorted(
        (int(size * chance.random() ** 3) for _ in range(ROUNDS // 4)), reverse=True
    ):
        os.truncate(core, length)
        bounded()
        answered.append(interrogate(core))
    assert answered[0] > answered[-1]
