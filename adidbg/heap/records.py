"""Encodes and decodes journal records, from the journal file or from a process's memory."""

import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

from adidbg.abi import journal, state
from adidbg.abi.journal import RecordType
from adidbg.abi.layout import pack, size_of, unpack
from adidbg.heap.evidence import Evidence, LoadedModule, RawStack, SlotBlock, slot_block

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


def _padded(size: int) -> int:
    return size + 7 & ~7


def _numbers(code: str, data: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(data) // struct.calcsize(code)}{code}", data)


def checksum(padded_payload: bytes) -> int:
    return sum(_numbers("Q", padded_payload)) & (1 << 64) - 1


def encode_record(kind: RecordType, pid: int, payload: bytes) -> bytes:
    """One that belongs to no image."""
    padded = payload.ljust(_padded(len(payload)), b"\0")
    header = journal.Record(journal.RECORD_MAGIC, kind, len(payload), pid, 0, checksum(padded))
    return pack(header) + padded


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
            end = start + _padded(header.size)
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


def _parts(payload: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The records nested in an error, whose own checksum covers them."""
    while at < len(payload):
        header = unpack(journal.Record, payload, at)
        at += _HEADER_SIZE
        yield header.type, payload[at : at + header.size]
        at += _padded(header.size)


def decode_error(entry: JournalEntry) -> Evidence:
    from adidbg.heap.address import FORMAT_1, decode_layout  # not needed by a clean run

    error = unpack(journal.Error, entry.payload)
    if error.operation > max(journal.Operation) or error.family > max(state.Family):
        raise ValueError("an error record has an unknown operation")
    layout = FORMAT_1
    command: tuple[str, ...] = ()
    entries: tuple[int, ...] = ()
    blocks: list[SlotBlock] = []
    stacks = {}
    modules = {}
    for kind, part in _parts(entry.payload, size_of(journal.Error)):
        if kind == RecordType.LAYOUT:
            layout = decode_layout(part)
        elif kind == RecordType.COMMAND:
            command = decode_strings(part)
        elif kind == RecordType.LINES:
            entries = _numbers("H", part)
        elif kind == RecordType.BLOCK:
            block = slot_block(layout, unpack(journal.BlockRecord, part))
            if block and block not in blocks:
                blocks.append(block)
        elif kind == RecordType.STACK:
            frames = unpack(journal.Frames, part)
            words = _numbers("Q", part[size_of(journal.Frames) :])
            stacks[frames.id] = RawStack(frames.thread or 1, layout.decode_frames(words))
        elif kind == RecordType.MODULE:
            module = decode_module(part)
            modules[module.info.index] = module
    return Evidence(error, layout, entry.pid, command, entries, tuple(blocks), stacks, modules)
