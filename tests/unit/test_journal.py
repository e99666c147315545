"""From the journal's bytes to a report's text, with records made here."""

import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adidbg.abi import journal, state
from adidbg.abi.journal import RecordType, Via
from adidbg.abi.layout import pack
from adidbg.abi.operations import Operation
from adidbg.heap.address import FORMAT_1
from adidbg.heap.records import Decoder, checksum, decode_records
from adidbg.model import Coverage, Frame, Stack
from adidbg.render.json import error_json
from adidbg.render.source import excerpt
from adidbg.render.text import error_lines, stack_lines
from adidbg.report.collector import Collector
from adidbg.report.coverage import coverage_warnings, module_coverage
from adidbg.report.journal_reader import Losses, RecordBatch

SEEDED = settings(derandomize=True, deadline=None, max_examples=300)


def batch(data):
    decoder = Decoder()
    entries = decoder.feed(data, last=True)
    return RecordBatch(entries, Losses(damaged_bytes=decoder.lost))


def record(kind, payload=b"", pid=7, image=1):
    padded = payload + bytes(-len(payload) % 8)
    header = journal.Record(journal.RECORD_MAGIC, kind, len(payload), pid, image, checksum(padded))
    return pack(header) + padded


def module(path, **info):
    blank = state.Module(*[0] * len(state.Module._fields))
    return record(RecordType.MODULE, pack(blank._replace(**info)) + os.fsencode(path) + b"\0\0")


def error_payload(pc=0x1234, path="/nowhere", format_number=2):
    address = FORMAT_1.pointer(0x10028, 5)
    error = journal.Error(address, 8, address, 0, 0, Operation.WRITE, Via.SYSCALL, 0, 0, 1, 7, 3)
    live = journal.BlockRecord(0x10000, 64, 40 | 5 << 36 | 1 << 40, 9, 0, 1)
    frame = (1 << state.FRAME_MODULE_SHIFT | pc).to_bytes(8, "little")
    return b"".join(
        [
            pack(error),
            record(RecordType.LAYOUT, pack(state.FORMAT_1_LAYOUT._replace(format=format_number))),
            record(RecordType.COMMAND, b"prog\0\x1b[2J\xff\0"),
            record(RecordType.LINES, bytes(18)),
            record(RecordType.BLOCK, pack(live)),
            record(RecordType.STACK, pack(journal.Frames(3, 1)) + frame),
            module(path, index=1, file_size=1),
        ]
    )


@SEEDED
@given(st.integers(1, 90))
def test_records_may_arrive_in_any_pieces(size):
    data = (
        record(RecordType.START, b"a\0")
        + record(RecordType.ERROR, error_payload())
        + record(RecordType.EXEC_FAILED)
    )
    decoder = Decoder()
    entries = [e for at in range(0, len(data), size) for e in decoder.feed(data[at : at + size])]
    assert (entries, decoder.lost) == (decode_records(data), 0)
    assert len(entries) == 3


@SEEDED
@given(st.integers(1, len(error_payload()) - 8), st.binary(max_size=40))
def test_what_follows_a_cut_record_is_kept(cut, junk):
    collector = Collector()
    data = (
        record(RecordType.ERROR, error_payload())[:cut]
        + junk
        + record(RecordType.TALLY, b"\x29" + bytes(7))
    )
    list(collector.feed(batch(data)))
    assert (collector.blocks, collector.damaged) == (41, True)


@SEEDED
@given(
    st.sampled_from(list(RecordType)),
    st.dictionaries(st.integers(0, 560), st.integers(0, 255), max_size=9),
)
def test_nonsense_under_a_good_checksum_is_survived(kind, changes):
    payload = bytearray(error_payload())
    for at, value in changes.items():
        payload[at] = value
    collector = Collector()
    list(
        collector.feed(
            batch(record(kind, bytes(payload)) + record(RecordType.ERROR, bytes(payload)))
        )
    )
    for error in collector.errors():
        error_json(error)
        assert all(line.isprintable() for line in error_lines(error, 1, name_process=True))


def test_one_place_in_two_processes_is_one_error():
    collector = Collector()
    data = record(RecordType.ERROR, error_payload()) + record(
        RecordType.COUNT, pack(journal.Count(0, 5))
    )
    data += record(RecordType.ERROR, error_payload(), pid=8, image=2)
    data += record(RecordType.ERROR, error_payload(pc=0x99), pid=9, image=3)
    assert len(list(collector.feed(batch(data)))) == 2
    assert [error.times for error in collector.errors()] == [6, 1]


def test_text_names_the_system_call_and_escapes_the_rest():
    (error,) = Collector().feed(batch(record(RecordType.ERROR, error_payload(path="/a\nb"))))
    text = "\n".join(error_lines(error, 2, name_process=True))
    assert "ERROR 2 (ABW, heap buffer overflow): write of 8 bytes by the system call read" in text
    assert "0 bytes after block #9 (40 bytes, v5)" in text
    assert r"\x1b[2J\xff" in text
    assert r"/a\x0ab+0x1234" in text


def test_an_error_of_a_newer_format_is_not_misread():
    collector = Collector()
    data = record(RecordType.ERROR, error_payload(format_number=state.FORMAT + 1))
    assert (list(collector.feed(batch(data))), collector.damaged) == ([], True)


def test_a_module_without_a_patch_is_not_zero_of_zero():
    collector = Collector()
    missing = module("/bin/sh", status=state.ModuleStatus.NO_PATCH)
    list(collector.feed(batch(missing * 2 + module("/ld.so", status=state.ModuleStatus.EXEMPT))))
    (found,) = module_coverage(collector.modules.values(), {})
    assert (found.checked, found.estimated) == (0, True)
    assert found.sites > 100
    assert "adidbg prepare" in next(coverage_warnings(Coverage(modules=(found,))))


def test_awkward_source_files(tmp_path):
    source = tmp_path / "a.c"
    source.write_bytes(b"\xef\xbb\xbfone\r\n\x0ctwo \xe9\x1b\r\n" + b"x" * 100_000)
    assert excerpt(str(source), 1) == [(1, "one")]
    assert len(excerpt(str(source), 3)[-1][1]) < 200
    assert excerpt(str(source), 4) == []
    lines = stack_lines(Stack((Frame("f", str(source), 2, "/a.out", 1),)))
    assert lines[1].endswith(r"=> 2 | \x0ctwo \xe9\x1b")


@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir, lambda path: None])
def test_a_source_that_is_no_file(tmp_path, make):
    make(tmp_path / "a.c")
    assert excerpt(str(tmp_path / "a.c"), 1) == []
