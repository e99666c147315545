"""`adi set`: shows and changes the options of the next run."""

from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from adidbg.commands.command import Answer, Arguments, Command
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.patch.variant import Checks
from adidbg.render.words import ENGINES
from adidbg.values import error_limit, frames, history, seed, size


@dataclass(frozen=True)
class _Setting:
    field: str  # of the session's settings
    values: Mapping[str, object] | Callable[[str], object]
    operand: str = "N"  # as the help shows it, if there are no choices

    @property
    def choices(self) -> Mapping[str, object]:
        return {} if callable(self.values) else self.values

    def parse(self, text: str) -> object:
        if callable(self.values):
            return self.values(text)
        if text not in self.values:
            raise ArgumentTypeError(f"{text!r} is not one of {', '.join(self.values)}")
        return self.values[text]

    def shown(self, value: object) -> object:
        if isinstance(value, list | tuple):
            return " ".join(value)
        return next((text for text, each in self.choices.items() if each == value), value)


def _one_of(field: str, *names: str) -> _Setting:
    return _Setting(field, {name: name for name in names})


_SETTINGS = {
    "engine": _one_of("engine", *ENGINES),
    "track": _one_of("track", "runtime", "breakpoints"),
    "guard-side": _one_of("guard_side", "after", "before"),
    "checks": _Setting("checks", {"all": Checks.ALL, "writes": Checks.WRITES}),
    "num-callers": _Setting("frames", frames),
    "quarantine": _Setting("quarantine", size),
    "history": _Setting("history", history),
    "seed": _Setting("seed", seed),
    "zerofill": _Setting("zerofill", {"on": True, "off": False}),
    "annotations": _Setting("annotations", {"on": True, "off": False}),
    "uninit": _Setting("uninit", {"on": True, "off": False}),
    "max-errors": _Setting("max_errors", error_limit),
    "alloc-fn": _Setting("alloc_fns", str.split, "GLOB..."),
}


def run(context: Context, arguments: Arguments) -> Answer:
    name, _, text = (part.strip() for part in arguments.operand.partition(" "))
    name = name.removeprefix("--")
    if name and name not in _SETTINGS:
        raise AdidbgError(f"there is no setting `{name}`", f"there are {', '.join(_SETTINGS)}")
    if text:
        if context.launcher is None:
            raise AdidbgError("a core has no next run to set up", "use `adidbg gdb`")
        try:
            context.session.adjust(_SETTINGS[name].field, _SETTINGS[name].parse(text))
        except ArgumentTypeError as error:
            raise AdidbgError(f"{name}: {error}", "see `help adi set`") from None
        if context.session.on:
            context.start()
    present = context.session.settings()
    names = [name] if name else _SETTINGS
    values = {each: _SETTINGS[each].shown(present[_SETTINGS[each].field]) for each in names}
    width = max(map(len, names))
    lines = [f"{each:<{width}}  {value}" for each, value in values.items()]
    if text and context.find_process():
        lines.append("This applies from the next `run` on.")
    return Answer(lines, values)


COMMAND = Command(
    name="set",
    summary="Show or change an option of the command line, for the next run.",
    details=(
        "NAME is one of these; `adidbg gdb --help` explains them.\n"
        + "\n".join(
            f"  {name} {'|'.join(each.choices) or each.operand}" for name, each in _SETTINGS.items()
        )
    ),
    example="adi set engine step",
    run=run,
    operand="[NAME [VALUE]]",
    words={"": tuple(_SETTINGS)} | {name: tuple(each.choices) for name, each in _SETTINGS.items()},
)
