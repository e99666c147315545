"""Writes a type as the user would: without default template arguments and inline namespaces."""

import re
from functools import lru_cache

from adidbg.elf.dwarf.types import Type

_INLINE_NAMESPACE = re.compile(r"(?<=std::)__(cxx11|\d+|ndk1)::")
_DEFAULT = re.compile(r"std::(allocator|char_traits|less|hash|equal_to|default_delete)<")
_SPELLINGS = {
    "std::basic_string<char>": "std::string",
    "std::basic_string_view<char>": "std::string_view",
    "long long unsigned int": "unsigned long long",
    "long unsigned int": "unsigned long",
    "short unsigned int": "unsigned short",
    "long int": "long",
    "short int": "short",
}
_MOST_POINTERS = 16


def template_arguments(name: str) -> list[str]:
    """Those of the first list of arguments in a name."""
    arguments, depth, start = [], 0, name.find("<") + 1
    for at in range(start, len(name) if start else 0):
        if name[at] in ",>" and not depth:
            arguments.append(name[start:at].strip())
            start = at + 1
            if name[at] == ">":
                break
        else:
            depth += (name[at] in "<(") - (name[at] in ">)")
    return arguments


@lru_cache(1 << 12)
def tidied(name: str) -> str:
    name = _INLINE_NAMESPACE.sub("", name)
    while match := next(
        (m for m in _DEFAULT.finditer(name) if name[: m.start()].endswith(", ")), None
    ):
        end, depth = match.end(), 1
        while depth and end < len(name):
            depth += (name[end] == "<") - (name[end] == ">")
            end += 1
        name = name[: match.start() - 2] + name[end:]
    name = re.sub(r"(?<=[\w>])([*&])", r" \1", name.replace(" >", ">"))
    for spelling, usual in _SPELLINGS.items():
        name = name.replace(spelling, usual)
    return name


def type_name(kind: Type | None) -> str:
    suffix = ""
    for _ in range(_MOST_POINTERS):
        if kind is None or not (kind.is_pointer or kind.is_array):
            break
        suffix = ("*" if kind.is_pointer else "".join(f"[{n}]" for n in kind.counts)) + suffix
        kind = kind.target
    name = "void" if kind is None else kind.scoped_name or "{unnamed}"
    return tidied(name + suffix)
