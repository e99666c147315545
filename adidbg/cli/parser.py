"""Parses a verb's command line.

A verb declares its options once. `argparse` is slow to import and to set up, so it gets them only
when it is needed: for help, to word a refusal, and for anything but plain options and a command.
"""

import os
import sys

from adidbg import __version__
from adidbg.errors import AdidbgError
from adidbg.lean import TYPE_CHECKING, Any, NoReturn, Sequence
from adidbg.verbose import verbose

if TYPE_CHECKING:
    import argparse

REMAINDER = "..."  # as `nargs`: the first word that is not an option, and all that follow


class Options:
    """Has an attribute for each argument."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...


class _Argument:
    """`details` are those of `argparse`. Without `help`, the argument is not listed."""

    def __init__(self, names: Sequence[str], details: dict[str, Any]) -> None:
        self.names = names
        self.details = details
        self.attribute: str = details.get("dest", names[-1].lstrip("-").replace("-", "_"))
        self.takes_value = details.get("action") != "store_true"
        self.default = details.get("default", None if self.takes_value else False)

    def store(self, options: Options, text: str) -> None:
        value = self.details.get("type", str)(text)
        if value not in self.details.get("choices", [value]):
            raise ValueError(value)
        if self.details.get("action") == "append":
            value = [*getattr(options, self.attribute), value]
        setattr(options, self.attribute, value)


class Parser:
    """Refuses bad arguments with adidbg's own status, which no program's can be mistaken for."""

    def __init__(self, verb: str, usage: str, description: str) -> None:
        self._verb = verb
        self._usage = usage
        self._description = description
        self._arguments: list[_Argument] = []
        self._options: dict[str, _Argument] = {}
        self.add_argument(
            "-v",
            "--verbose",
            action="store_true",
            help="say what adidbg is doing, with a traceback for an internal error",
        )
        self._log_versions()

    def add_argument(self, *names: str, **details: Any) -> None:
        argument = _Argument(names, details)
        self._arguments.append(argument)
        self._options |= {name: argument for name in names if name.startswith("-")}

    def takes_value(self, option: str) -> bool | None:
        """None if this is not one of the verb's options."""
        if option in ("-h", "--help"):
            return False
        return self._options[option].takes_value if option in self._options else None

    def parse_args(self, words: Sequence[str]) -> Options:
        options = self.parse_plain(words) or self.full_parser().parse_args(words, Options())
        return self._noting_verbose(options)

    def parse_intermixed_args(self, words: Sequence[str]) -> Options:
        return self._noting_verbose(self.full_parser().parse_intermixed_args(words, Options()))

    def error(self, message: str) -> NoReturn:
        raise AdidbgError(message, f"see `adidbg {self._verb} --help`")

    def parse_plain(self, words: Sequence[str]) -> Options | None:
        """What `full_parser` would give, or None if only it can tell."""
        options = Options()
        vars(options).update({each.attribute: each.default for each in self._arguments})
        rest = list(words)
        while rest and rest[0].startswith("-") and rest[0] != "--":
            name, equals, text = rest.pop(0).partition("=")
            option = self._options.get(name)
            if option is None or (equals and not option.takes_value):
                return None
            if not option.takes_value:
                setattr(options, option.attribute, True)
                continue
            if not equals:
                text = rest.pop(0) if rest else "--"
            if text.startswith("-") and text != "-":
                return None
            try:
                option.store(options, text)
            except Exception:
                return None
        positional = [each for each in self._arguments if each.names[0] not in self._options]
        if [each.details.get("nargs") for each in positional] == [REMAINDER]:
            setattr(options, positional[0].attribute, rest)
        elif positional or rest:
            return None
        return options

    def full_parser(self) -> "argparse.ArgumentParser":
        import argparse

        refuse = self.error

        class Refusing(argparse.ArgumentParser):
            def error(self, message: str) -> NoReturn:
                refuse(message)

        parser = Refusing(
            prog=f"adidbg {self._verb}",
            usage=f"%(prog)s {self._usage}",
            description=self._description,
            allow_abbrev=False,
            # Without a width, argparse imports shutil and with it every compression module.
            formatter_class=lambda prog: argparse.HelpFormatter(prog, 2, 26, 80),
        )
        for each in self._arguments:
            details: dict[str, Any] = {"help": argparse.SUPPRESS, **each.details}
            parser.add_argument(*each.names, **details)
        return parser

    def _noting_verbose(self, options: Options) -> Options:
        if options.verbose and not verbose.on:
            verbose.on = True
            self._log_versions()
        return options

    def _log_versions(self) -> None:
        python = ".".join(map(str, sys.version_info[:3]))
        system = os.uname().release
        verbose.say(f"adidbg {__version__} {self._verb}, Python {python}, Linux {system}")
