"""Little-endian structs, declared as named tuples whose fields carry their width.

A field called `count` or `index` hides the tuple's method, which mypy must be told to allow.
"""

import struct
from itertools import repeat

from adidbg.lean import Annotated, Any, Iterator, TypeVar

U8 = Annotated[int, "B"]
U16 = Annotated[int, "H"]
U32 = Annotated[int, "I"]
I32 = Annotated[int, "i"]
U64 = Annotated[int, "Q"]

T = TypeVar("T", bound=tuple[Any, ...])


def field_codes(layout: type) -> dict[str, str]:
    """The `struct` code of each field, in order."""
    return {name: hint.__metadata__[0] for name, hint in layout.__annotations__.items()}


class _Codecs(dict[type, struct.Struct]):
    def __missing__(self, layout: type) -> struct.Struct:
        self[layout] = struct.Struct("<" + "".join(field_codes(layout).values()))
        return self[layout]


# Gives the packer of a layout. Nothing is padded: `abi.h` asserts that C agrees.
codec = _Codecs().__getitem__


def size_of(layout: type) -> int:
    return codec(layout).size


def offset_of(layout: type, field: str) -> int:
    codes = field_codes(layout)
    return struct.calcsize("<" + "".join(list(codes.values())[: list(codes).index(field)]))


def pack(value: tuple[Any, ...]) -> bytes:
    return codec(type(value)).pack(*value)


def unpack(layout: type[T], data: bytes | memoryview, offset: int = 0) -> T:
    """Raises `struct.error` if the data is too short."""
    return tuple.__new__(layout, codec(layout).unpack_from(data, offset))


def unpack_all(layout: type[T], data: bytes | memoryview) -> Iterator[T]:
    return map(tuple.__new__, repeat(layout), codec(layout).iter_unpack(data))
