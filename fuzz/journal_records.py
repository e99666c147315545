"""Records that a program has overwritten, under a good checksum or not."""

import subprocess
import sys
from contextlib import closing

from harness import changes, compiled, fuzz, instrumented

with instrumented("adidbg.heap", "adidbg.report.collector", "adidbg.render"):
    from adidbg.abi import journal
    from adidbg.abi.layout import pack
    from adidbg.config import Config
    from adidbg.heap.records import JournalEntry, checksum, decode_records
    from adidbg.render.json import error_json
    from adidbg.render.text import error_lines
    from adidbg.report.collector import Collector
    from adidbg.report.coverage import module_coverage
    from adidbg.report.journal_reader import RecordBatch
    from adidbg.session.session import RunSession


def real_records() -> list[JournalEntry]:
    with closing(RunSession(Config(quiet=True, frames=1))) as session:
        program = subprocess.Popen([compiled("-O0", "-g")], env=session.environment({}))
        while program.poll() is None:
            session.serve(0.05)
        return list(session.records.read().entries)


def encoded(entry: JournalEntry, payload: bytes) -> bytes:
    padded = payload + bytes(-len(payload) % 8)
    fields = entry.type, len(payload), entry.pid, entry.image, checksum(padded)
    return pack(journal.Record(journal.RECORD_MAGIC, *fields)) + padded


def changed(original: bytes, data: bytes) -> bytes:
    result = bytearray(original)
    for offset, new in changes(data, [range(len(original))]) if original else ():
        result[offset : offset + len(new)] = new
    return bytes(result)


ENTRIES = real_records()
if not any(entry.type == journal.RecordType.ERROR for entry in ENTRIES):
    sys.exit("the sample's error was not recorded")


def test(data: bytes) -> None:
    stream = b"".join(encoded(entry, changed(entry.payload, data[6:])) for entry in ENTRIES)
    collector = Collector()
    list(collector.feed(RecordBatch(decode_records(changed(stream, data[:6])))))
    module_coverage(collector.modules.values(), {})
    for error in collector.errors():
        error_json(error)
        assert all(line.isprintable() for line in error_lines(error, 1, name_process=True))


fuzz(test)
