"""The quick replacements for the standard library do what the originals do."""

import contextlib
import enum
import json
import pickle
import typing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adidbg import lean
from adidbg.abi.patch import Trait
from adidbg.cli.parser import Options
from adidbg.cli.run import make_parser
from adidbg.config import Config
from adidbg.errors import AdidbgError
from adidbg.patch.variant import Checks
from adidbg.render.json import dumps


def definitions(tuples, enums, contexts):
    class Point(tuples.NamedTuple):
        x: int
        count: int = 2

        @property
        def total(self):
            return self.x + self.count

    class Word(enums.Enum):
        YES = "yes"
        NO = "no"

    class Number(enums.IntEnum):
        ZERO = 0
        TWO = 2
        PAIR = 2

    class Bit(enums.IntFlag):
        A = 1
        B = 4

    def fail_inside(*kinds):
        with contexts.suppress(*kinds):
            raise KeyError

    def unwind(keep):
        calls = []
        with contexts.suppress(ValueError), contexts.ExitStack() as stack:
            stack.callback(calls.append, "last")
            stack.callback(int, "fails")
            stack.callback(calls.append, "first")
            if keep:
                stack.pop_all()
        return calls

    return locals()


@pytest.mark.parametrize(
    "expression",
    [
        "Point(1), Point(count=3, x=1), Point(1).total, Point(1) == (1, 2), hash(Point(1))",
        "Point._fields, Point._field_defaults, Point.__match_args__, Point.__annotations__",
        "Point(1)._asdict(), Point(1)._replace(count=0), Point._make([5, 6])",
        "[Point(x, count=x) for x in range(30)], Point(x=1)",
        "Point()",
        "Point(1, y=1)",
        "Point(1, 2, 3)",
        "Point(1, x=1)",
        "setattr(Point(1), 'x', 2)",
        "setattr(Point(1), 'y', 2)",
        "list(Word), Word('no') is Word.NO, Word['YES'].value, Word.NO == 'no', bool(Word.NO)",
        "Word('maybe')",
        "Word['MAYBE']",
        "list(Number), len(Number), list(Number.__members__), Number.PAIR is Number(2)",
        "max(Number), Number.TWO + 1, f'{Number.TWO}', {2: 'found'}[Number.TWO], bool(Number.ZERO)",
        "Number(1)",
        "(Bit.A | Bit.B).value, (2 | Bit.A).value, 5 & Bit.B, Bit(0).value, bool(Bit(8) & Bit.A)",
        "Bit.A in Bit(5), Bit.B in Bit(1), isinstance(Bit.A | 4, Bit), int(7 & ~Bit.A)",
        "fail_inside(OSError, LookupError)",
        "fail_inside(OSError)",
        "unwind(False), unwind(True)",
    ],
)
def test_the_replacements_agree_with_the_originals(expression):
    def outcome(*modules):
        try:
            return repr(eval(expression, definitions(*modules)))
        except Exception as error:
            return type(error)

    assert outcome(lean, lean, lean) == outcome(typing, enum, contextlib)


def test_they_can_be_sent_to_another_process():
    value = Config(Checks.WRITES, frames=3), Trait.LIBC | Trait.SKIPPED
    copy = pickle.loads(pickle.dumps(value))
    assert repr(copy) == repr(value) and copy[0].checks is Checks.WRITES


SCALARS = st.none() | st.booleans() | st.integers() | st.text(st.characters(exclude_categories=()))


@given(st.recursive(SCALARS, lambda x: st.lists(x) | st.dictionaries(st.text(), x), max_leaves=6))
def test_json_is_written_as_the_standard_library_writes_it(value):
    assert dumps(value) == json.dumps(value, indent=1)


WORDS = [
    *("-q", "-v", "-qv", "--leaks", "--leaks=1", "--json", "--json=", "--json=-x", "--js", "-x"),
    *("--only", "--only=a", "--seed", "--seed=7", "--engine", "--engine=odd", "--quarantine=1M"),
    *("--", "-", "", "-1", "7", "guard", "a b", "./program"),
]


@settings(max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(WORDS), max_size=5))
def test_a_plain_command_line_means_what_it_does_to_argparse(words):
    parser = make_parser()
    if plain := parser.parse_plain(words):
        assert vars(plain) == vars(parser.full_parser().parse_args(words, Options()))


def test_usual_command_lines_are_plain_and_bad_ones_are_left_to_argparse():
    parser = make_parser()
    assert parser.parse_plain(["-q", "--json", "-", "--seed=1", "--", "ls", "-l"]).seed == 1
    with pytest.raises(AdidbgError, match="argument --seed: 'x' is not a number"):
        parser.parse_args(["--seed", "x", "ls"])
