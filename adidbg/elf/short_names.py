"""Shortens the demangled names of C++ and Rust functions, whose template arguments fill lines."""

import re
from functools import lru_cache

_WIDTH, _TYPE_WIDTH = 60, 80
_NOISE = re.compile(r"(?<=std::)(__cxx11|__1|__ndk1)::|\[abi:\w+\]")
_STRING = re.compile(r"std::basic_string<char, std::char_traits<char>, std::allocator<char> ?>")
# The brackets in these are no brackets.
_OPERATOR = r"operator ?(?:<=>|<<=?|>>=?|<=?|>=?|->\*?|\(\)|\[\])|->|\(anonymous namespace\)"
_TOKEN = re.compile(rf"{_OPERATOR}|[<>(){{}}]|\w+|.", re.DOTALL)
_CLOSERS = {"<": ">", "(": ")", "{": "}"}
_MOST_DEPTH = 64

_Part = str | list["_Part"]  # a list starts and ends with its brackets


def _parse(name: str) -> list[_Part] | None:
    """None if the brackets do not match, as around an expression."""
    open_groups: list[list[_Part]] = [[]]
    for token in _TOKEN.findall(name):
        if token in _CLOSERS:
            if len(open_groups) > _MOST_DEPTH:
                return None
            open_groups.append([token])
        elif len(open_groups) > 1 and token == _CLOSERS[str(open_groups[-1][0])]:
            group = open_groups.pop()
            open_groups[-1].append([*group, token])
        else:
            open_groups[-1].append(token)
    return open_groups[0] if len(open_groups) == 1 else None


def _spell(parts: list[_Part], templates: int, parameters: bool) -> str:
    """Keeps so many levels of template arguments."""
    text = ""
    for part in parts:
        if isinstance(part, str):
            text += part
        elif part[0] == "<" and not text:  # Rust's <Type as Trait>
            text += _spell(part, max(templates - 1, 0), parameters)
        elif part[0] == "<":
            text += _spell(part, templates - 1, parameters) if templates else "<...>"
        elif part[0] == "(" and not parameters and len(part) > 2:
            text += "(...)"
        else:
            text += _spell(part, templates, parameters)
    return text.replace(" >", ">")


def _without_result(parts: list[_Part]) -> list[_Part]:
    """The name of a template's instance starts with the type that it returns."""
    start = 0
    for index, part in enumerate(parts):
        if isinstance(part, str) and part.startswith("operator"):
            break
        if isinstance(part, list) and part[0] == "(" and "decltype" not in parts[start:index]:
            break
        start = index + 1 if part == " " and parts[index - 1] != "decltype" else start
    return parts[start:]


def _tidy(name: str) -> str:
    return _STRING.sub("std::string", _NOISE.sub("", name))


@lru_cache(maxsize=4096)
def short_name(name: str, *, is_function: bool = True) -> str:
    """Leaves out the least that makes it fit: inner template arguments first, parameters last."""
    name, width = _tidy(name), _WIDTH if is_function else _TYPE_WIDTH
    if len(name) > width and (parts := _parse(name)):
        parts = _without_result(parts) if is_function else parts
        for templates, parameters in ((2, True), (1, True), (0, True), (0, False)):
            name = _spell(parts, templates, parameters)
            if len(name) <= width:
                break
    return name if len(name) <= 2 * width else f"{name[: width - 3]}...{name[-width:]}"


@lru_cache(maxsize=4096)
def bare_name(name: str) -> str:
    """With its scopes, and with no result, template arguments or parameters."""
    parts = _without_result(_parse(_tidy(name)) or [name])
    words = (part for part in parts if isinstance(part, str))
    return re.sub(r"( (const|volatile|&&?))+(?=::|$)", "", "".join(words))
