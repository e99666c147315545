"""Encodes and decodes journal records, from the journal file or from a process's memory."""

import os
import struct

from adidbg.abi import journal, state
from adidbg.abi.journal import RecordType
from adidbg.abi.layout import pack, size_of, unpack
from adidbg.lean import NamedTuple

_MAGIC = journal.RECORD_MAGIC.to_bytes(4, "little")
_HEADER_SIZE = size_of(journal.Record)
_TYPES = {int(kind): kind for kind in RecordType}

# What the payload decoders below raise on a record that is too short or out of range.
MALFORMED = (struct.error, ValueError)


class JournalEntry(NamedTuple):
    type: RecordType
    pid: int
    image: int
    payload: bytes


class LoadedModule(NamedTuple):
    info: state.Module
    path: str
    note: str
    never_ran: int = 0  # sites, as `pending` in journal.Progress


# For a module that the runtime has not described, to be filled in as far as is known.
NO_INFO = state.Module._make([0] * len(state.Module._fields))


def padded(size: int) -> int:
    return size + 7 & ~7


def numbers(code: str, data: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(data) // struct.calcsize(code)}{code}", data)


def checksum(padded_payload: bytes) -> int:
    return sum(numbers("Q", padded_payload)) & (1 << 64) - 1


def encode_record(kind: RecordType, pid: int, payload: bytes) -> bytes:
    """One that belongs to no image."""
    data = payload.ljust(padded(len(payload)), b"\0")
    header = journal.Record(journal.RECORD_MAGIC, kind, len(payload), pid, 0, checksum(data))
    return pack(header) + data


class Decoder:
    """Splits a growing stream into records, and resynchronizes after damage."""

    def __init__(self) -> None:
        self.lost = 0  # bytes that belonged to no valid record
        self._rest = b""

    def feed(self, data: bytes, *, last: bool = False) -> list[JournalEntry]:
        """The records now complete. Unless `last`, a cut one waits for more data."""
        data = self._rest + data
        entries = []
        at = 0
        while len(data) - at >= _HEADER_SIZE:
            header = unpack(journal.Record, data, at)
            start = at + _HEADER_SIZE
            end = start + padded(header.size)
            if (
                header.magic == journal.RECORD_MAGIC
                and header.type in _TYPES
                and header.size <= journal.RECORD_LIMIT
            ):
                if end > len(data) and not last:
                    break
                if end <= len(data) and checksum(data[start:end]) == header.checksum:
                    payload = data[start : start + header.size]
                    entries.append(
                        JournalEntry(_TYPES[header.type], header.pid, header.image, payload)
                    )
                    at = end
                    continue
            found = data.find(_MAGIC, at + 1)
            resume = found if found >= 0 else len(data) - len(_MAGIC) + 1
            self.lost += resume - at
            at = resume
        self._rest = data[at:]
        if last:
            self.lost += len(self._rest)
            self._rest = b""
        return entries


def decode_records(data: bytes) -> list[JournalEntry]:
    """The valid records of a whole journal."""
    return Decoder().feed(data, last=True)


def decode_strings(payload: bytes) -> tuple[str, ...]:
    """A payload of NUL-terminated strings, the last of which may have been cut."""
    if not payload:
        return ()
    return tuple(os.fsdecode(text) for text in payload.removesuffix(b"\0").split(b"\0"))


def decode_module(payload: bytes) -> LoadedModule:
    info = unpack(state.Module, payload)
    path, note, *_ = (*decode_strings(payload[size_of(state.Module) :]), "", "")
    return LoadedModule(info, path, note)
