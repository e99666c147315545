"""Writes the runtime's `abi.h`: `python -m adidbg.abi.header ARCHITECTURE > abi.h`."""

import enum
import re
import sys
from collections.abc import Container, Iterator
from types import ModuleType

from adidbg.abi import (
    aarch64,
    annotations,
    inject,
    journal,
    launch,
    memory_map,
    operations,
    patch,
    pools,
    queue,
    services,
    spool,
    state,
    uninit,
)
from adidbg.abi.layout import field_codes, size_of
from adidbg.lean import Enum

C_TYPES = {"B": "uint8_t", "H": "uint16_t", "I": "uint32_t", "i": "int32_t", "Q": "uint64_t"}
_MODULES = (
    memory_map, operations, state, pools, journal, patch, launch, inject, services, spool, queue,
    annotations, uninit,
)  # fmt: skip


def _snake(name: str) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()


def _struct(layout: type) -> Iterator[str]:
    name = _snake(layout.__name__)
    yield f"struct {name} {{"
    for field, code in field_codes(layout).items():
        if code.endswith("s"):
            yield f"    uint8_t {field}[{code[:-1]}];"
        else:
            yield f"    {C_TYPES[code]} {field};"
    yield "};"
    yield f'_Static_assert(sizeof(struct {name}) == {size_of(layout)}, "{name} has padding");'


def _enum(kind: type[Enum]) -> Iterator[str]:
    prefix = _snake(kind.__name__).upper().removesuffix("_FLAG")
    for name, member in kind.__members__.items():
        yield f"#define {prefix}_{name} {member.value}"
    yield f"#define {prefix}_MEMBERS {len(kind.__members__)}"


def _definitions(module: ModuleType, replaced: Container[str] = ()) -> Iterator[str]:
    for name, value in vars(module).items():
        if name.startswith("_") or name in replaced:
            continue
        if isinstance(value, type) and value.__module__ == module.__name__:
            yield from _enum(value) if issubclass(value, Enum | enum.Enum) else _struct(value)
        elif name.isupper() and isinstance(value, int):
            # The assembler takes no suffix, and needs only the small ones.
            yield f"#define {name} {value:#x}{'UL' if value >= 1 << 16 else ''}"
        elif name.isupper() and type(value) is tuple:
            yield f"#define {name} {{{', '.join(f'{each:#x}UL' for each in value)}}}"
        elif name.isupper() and isinstance(value, str):
            yield f'#define {name} "{value}"'


def text(architecture: str = "x86_64") -> str:
    lines = ["// Generated from adidbg/abi.", "#pragma once", "#include <stdint.h>"]
    for module in _MODULES:
        lines += _definitions(module, vars(aarch64) if architecture == "aarch64" else ())
    if architecture == "aarch64":
        lines += _definitions(aarch64)
    for name, (word, shift, width) in state.SLOT_BITS.items():
        mask = (1 << width) - 1
        lines += [
            f"#define SLOT_{name.upper()}(slot) ((slot).{word} >> {shift} & {mask:#x}UL)",
            f"#define SLOT_{name.upper()}_SHIFT {shift}",
        ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(text(*sys.argv[1:]), end="")
