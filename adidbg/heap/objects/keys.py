"""Writes a map's key as the user would in C++."""

import struct
from contextlib import suppress

from adidbg.arch import WORD_SIZE
from adidbg.elf.dwarf.codes import Encoding
from adidbg.elf.dwarf.types import Type
from adidbg.heap.objects.memory import Memory
from adidbg.heap.objects.shapes import Array, Pointer, Record, Shape
from adidbg.heap.objects.wrappers import String

_LONGEST = 100  # characters of a string
_MOST_BYTES = 4096  # of an array of characters
_MOST_PARTS = 6
_ESCAPES = {"\n": "\\n", "\t": "\\t", "\r": "\\r", "\\": "\\\\"}
_FLOATS = {4: "<f", 8: "<d"}


def is_shortened(key: str) -> bool:
    """Whether other keys may have the same text."""
    return '"...' in key


def key_text(memory: Memory, shape: Shape, address: int) -> str | None:
    """None if it has no short form, or is damaged."""
    kind = shape.type
    if isinstance(shape, String):
        return _string(memory, *shape.text(memory, address)) if _of_chars(kind) else None
    if kind and kind.name.startswith("basic_string_view<"):
        parts = shape.parts if isinstance(shape, Record) and _of_chars(kind) else ()
        words = {isinstance(p.shape, Pointer): memory.word(address + p.offset) for p in parts}
        return _string(memory, words[True], words[False]) if len(words) == 2 else None
    if isinstance(shape, Pointer):
        value = memory.word(address)
        if value and shape.target and shape.target.type and shape.target.type.name == "char":
            length = len(memory.read(value, _LONGEST + 1).partition(b"\0")[0])
            return _string(memory, value, length) or hex(value)
        return hex(value) if value else "nullptr"
    if isinstance(shape, Array):
        if shape.element.type and shape.element.type.name == "char":
            data = memory.read(address, min(shape.count, _MOST_BYTES))
            return _string(memory, address, len(data.rstrip(b"\0")))
        counted = range(min(shape.count, _MOST_PARTS + 1))
        return _braces(memory, [(shape.element, address + n * shape.element.size) for n in counted])
    if isinstance(shape, Record):
        if kind and kind.has_bit_fields:
            return None
        return _braces(memory, [(part.shape, address + part.offset) for part in shape.parts])
    return _number(memory, kind, address) if kind and 0 < kind.size <= 2 * WORD_SIZE else None


def _of_chars(kind: Type | None) -> bool:
    return kind is not None and kind.name.partition("<")[2].startswith(("char,", "char>"))


def _is_empty(shape: Shape) -> bool:
    has_bits = shape.type is not None and shape.type.has_bit_fields
    return isinstance(shape, Record) and not shape.parts and not has_bits


def _braces(memory: Memory, parts: list[tuple[Shape, int]]) -> str | None:
    kept = [each for each in parts if not _is_empty(each[0])]
    texts = [key_text(memory, *each) for each in kept] if len(kept) <= _MOST_PARTS else []
    if not texts or None in texts:
        return None
    return texts[0] if len(texts) == 1 else "{" + ", ".join(map(str, texts)) + "}"


def _quoted(data: bytes, quote: str) -> str:
    text = data.decode(errors="surrogateescape")
    return quote + "".join(_escaped(each, quote) for each in text) + quote


def _escaped(character: str, quote: str) -> str:
    if character == quote:
        return f"\\{quote}"
    if character in _ESCAPES or character.isprintable():
        return _ESCAPES.get(character, character)
    return "".join(f"\\{byte:03o}" for byte in character.encode(errors="surrogateescape"))


def _string(memory: Memory, start: int, length: int) -> str | None:
    if length and not memory.holds(start, length):
        return None
    return _quoted(memory.read(start, min(length, _LONGEST)), '"') + "..." * (length > _LONGEST)


def _float(data: bytes, form: str) -> str:
    """With as few digits as tell it from every other."""
    (value,) = struct.unpack(form, data)
    for digits in range(6, 17):
        with suppress(OverflowError):
            if struct.pack(form, float(text := f"{value:.{digits}g}")) == data:
                return text
    return f"{value:.17g}"


def _number(memory: Memory, kind: Type, address: int) -> str | None:
    data, encoding = memory.read(address, kind.size), kind.encoding
    if encoding is None:
        return None
    if encoding == Encoding.FLOAT:
        form = _FLOATS.get(kind.size)
        return form and _float(data, form)
    if encoding == Encoding.BOOLEAN:
        return "true" if any(data) else "false"
    if kind.name == "char":
        return _quoted(data, "'")
    if name := kind.enumerators.get(int.from_bytes(data, "little")):
        return name
    signed = encoding in (Encoding.SIGNED, Encoding.SIGNED_CHAR)
    return str(int.from_bytes(data, "little", signed=signed))
