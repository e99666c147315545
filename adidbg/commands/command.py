"""What a command is, and how its arguments are parsed.

Options come first and the rest of the line is one operand, so an expression needs no quoting.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.render.json import Object

_OPTION = re.compile(r"(--[a-z][a-z-]*)(=|\s+|$)")
_COUNT = re.compile(r"(/)(\s*)")
_VALUE = r"""(?:=|\s+)(?:'[^']*'|"[^"]*"|[^-\s]\S*)"""
_WORD = re.compile(r"""(?:'([^']*)'|"([^"]*)"|(\S+))\s*""")


class CommandResult(Protocol):
    def lines(self) -> Iterable[str]: ...

    def json(self) -> Object: ...


@dataclass(frozen=True)
class Answer:
    """A `CommandResult` whose JSON is cheap enough to make even when text is wanted."""

    text: Iterable[str]
    fields: Object

    def lines(self) -> Iterable[str]:
        return self.text

    def json(self) -> Object:
        return self.fields


@dataclass(frozen=True)
class Option:
    name: str
    help: str
    value: str | None = None  # what the help calls its value; None for a switch
    choices: tuple[str, ...] = ()  # the only values that it takes, if they are few


JSON = Option("--json", "print one line of JSON")
FULL_STACKS = Option("--full-stacks", "do not fold library frames or shorten names")
COUNT = Option("/N", "the number of bytes", "N")  # as in `adi examine/128`


@dataclass(frozen=True)
class Arguments:
    options: Mapping[str, str]
    operand: str

    def __contains__(self, option: Option) -> bool:
        return option.name in self.options

    def text(self, option: Option) -> str | None:
        return self.options.get(option.name)

    def number(self, option: Option) -> int | None:
        text = self.options.get(option.name)
        return None if text is None else parse_number(text, option.name)

    def number_or(self, option: Option, default: int) -> int:
        number = self.number(option)
        return default if number is None else number

    def limit(self, option: Option, page: int) -> int | None:
        """How many to list: a page for a person and all for a program, unless `option` says."""
        limit = self.number(option)
        return page if limit is None and JSON not in self else limit


def parse_number(text: str, what: str) -> int:
    if not re.fullmatch(r"0x[0-9a-fA-F]{1,16}|[0-9]{1,20}", text):
        raise AdidbgError(f"{what} needs a number, not `{text}`", "give one such as 16 or 0x10")
    return int(text, 16 if text.startswith("0x") else 10)


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    details: str
    example: str
    run: Callable[[Context, Arguments], CommandResult]
    operand: str = ""  # as the help shows it; EXPR is completed as an expression
    options: tuple[Option, ...] = ()
    counted: bool = False  # it takes COUNT
    alias: str | None = None
    walks_heap: bool = False  # it may make an object for every block, and take seconds
    options_last: bool = False  # they may follow the operand too
    # The keywords of its operand, by those that come before them.
    words: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)

    @property
    def all_options(self) -> tuple[Option, ...]:
        return (JSON, *self.options)

    def help(self) -> str:
        forms = {f"{each.name} {each.value or ''}".strip(): each.help for each in self.all_options}
        options = " ".join(f"[{form}]" for form in forms)
        usage = f"adi {self.name}{'[/N]' * self.counted} {options} {self.operand}"
        width = max(map(len, forms))
        table = "\n".join(f"  {form:<{width}}  {text}" for form, text in forms.items())
        return (
            f"{self.summary}\nUsage: {usage.strip()}\n\n{self.details}\n\n{table}\n\n"
            + (f"Also `adi {self.alias}`. " if self.alias else "")
            + f"Example: {self.example}"
        )

    def parse(self, text: str) -> Arguments:
        known = {option.name: option for option in self.all_options}
        options = {}
        text = text.strip()
        if self.options_last:
            text = self._options_first(text)
        if self.counted:
            known["/"] = COUNT
        while match := _OPTION.match(text) or (self.counted and _COUNT.match(text)):
            name, separator = match.groups()
            if name not in known:
                raise self._misuse(f"has no option {name}")
            text, option, value = text[match.end() :], known[name], ""
            if option.value:
                word = _WORD.match(text)
                if word is None or word[0].strip() in known:
                    raise self._misuse(f"needs {option.value} after {name}")
                value, text = word[word.lastindex or 0], text[word.end() :]
            elif separator == "=":
                raise self._misuse(f"takes no value after {name}")
            if option.choices and value not in option.choices:
                raise self._misuse(f"takes one of {', '.join(option.choices)} after {name}")
            options[option.name] = value
        if late := next((word for word in text.split() if word in known and word != "/"), None):
            raise self._misuse(f"takes {late} before {self.operand.strip('[]') or 'the rest'}")
        if text and not self.operand:
            raise self._misuse(f"does not take `{text}`")
        if not text and self.operand and not self.operand.startswith("["):
            raise self._misuse(f"needs {self.operand}")
        return Arguments(options, text)

    def _options_first(self, text: str) -> str:
        forms = "|".join(option.name + _VALUE * bool(option.value) for option in self.all_options)
        parts = re.split(rf"(?<!\S)({forms})(?!\S)", text)
        return " ".join([*parts[1::2], "".join(parts[::2]).strip()]).strip()

    def complete(self, text: str) -> list[str] | None:
        """Whole words that may end `text`; None where an expression is to be completed."""
        before, _, word = text.rpartition(" ")
        for option in self.options:
            if option.value and before.split()[-1:] == [option.name]:
                return [choice for choice in option.choices if choice.startswith(word)]
        said = " ".join(each for each in before.split() if not each.startswith("--"))
        if said in self.words and not word.startswith("-"):
            return [each for each in self.words[said] if each.startswith(word)]
        if word.startswith("-") or "EXPR" not in self.operand:
            return [option.name for option in self.all_options if option.name.startswith(word)]
        return None

    def _misuse(self, complaint: str) -> AdidbgError:
        return AdidbgError(
            f"`adi {self.name}` {complaint}", f"try `{self.example}`, or `help adi {self.name}`"
        )
