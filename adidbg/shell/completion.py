"""Completes commands, their options, globals and block numbers."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from adidbg.errors import AdidbgError
from adidbg.heap.slot_index import SlotIndex
from adidbg.render.words import counted, printable
from adidbg.shell.interpreter import Interpreter, split

_NAME = re.compile(r"[#\w:]*$")
_MOST_SHOWN = 200


class Completions(Completer):
    def __init__(self, interpreter: Interpreter) -> None:
        self._interpreter = interpreter

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterator[Completion]:
        before, _, word = document.text_before_cursor.rpartition(" ")
        name = split(before)[0]
        command = self._interpreter.commands.get(name)
        choices: Iterable[tuple[str, str]] = ()
        if name in ("", "help"):
            choices = self._interpreter.summaries().items()
        elif command and (words := command.complete(f"{split(before)[1]} {word}")) is not None:
            purposes = {option.name: option.help for option in command.all_options}
            choices = ((each, purposes.get(each, "")) for each in words)
        elif command and (match := _NAME.search(word)):
            word = match[0]
            names = self._interpreter.host.expressions.names()
            choices = self._blocks if word.startswith("#") else ((each, "") for each in names)
        fitting = (choice for choice in choices if choice[0].startswith(word))
        for text, meta in islice(fitting, _MOST_SHOWN):
            yield Completion(printable(text), -len(word), display_meta=meta)

    @cached_property
    def _blocks(self) -> list[tuple[str, str]]:
        with suppress(AdidbgError):
            index = SlotIndex(self._interpreter.context.heap())
            blocks = sorted(zip(index.column("serial"), index.sizes, index.live, strict=True))
            return [
                (f"#{serial}", counted(size, "byte") + ", freed" * (not live))
                for serial, size, live in blocks
                if serial
            ]
        return []
