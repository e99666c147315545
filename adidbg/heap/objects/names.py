"""Names a word by the way to it from a variable, as an expression in the user's terms.

A path's steps are `.member`, `[index]`, `get<N>`, `*`, `(Class *)`, `{N}` for a step that is taken
N times, and `...` for steps that are left out.
"""

import re
from collections.abc import Container, Iterable
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from adidbg.heap.objects.memory import Memory
from adidbg.heap.objects.nodes import Element, Node, Root
from adidbg.heap.objects.shapes import LIBRARY, Array, Field, Path, Pointer, Reach, Shape, unnamed
from adidbg.heap.objects.type_names import type_name
from adidbg.model import Role

_FOLLOW, _GAP, _GET = "*", "...", ".get()"
_OFFSET = re.compile(r"\.\(([+-]\d+)\)")
_REPEATS = 4  # so many equal steps in a row are counted
_HEAD, _TAIL = 4, 4  # the runs of steps that a long path keeps, counting its root
_MOST_RUNS = 10
_REMEMBERED, _LONGEST_RUN = 16, 256  # of a long path, the runs to one node in so many are kept

# Nodes that are each reached from the one before by the same step: the last, and how many. A
# count of 0 stands for runs that are left out.
_Runs = tuple[tuple[Node, int], ...]


class Name(NamedTuple):
    text: str
    role: Role | None = None
    guess: bool = False


def expression(start: str, path: Iterable[str]) -> str:
    text, followed = start, False
    for step in path:
        value = f"*{text}" if followed else text
        operand = f"({value})" if followed else value
        if step.startswith("."):
            separator = "" if text.endswith("::") else "->" if followed or step == _GAP else "."
            text += separator + (step if step == _GAP else step[1:])
        elif step.startswith("get<"):
            text = f"std::{step}({value})"
        elif step.startswith("("):
            text = f"({step}{value})"
        else:
            text = operand + step * (step != _FOLLOW)
        followed = step == _FOLLOW
    return f"*{text}" if followed else text


def _without_library(path: Path) -> tuple[Path, bool]:
    """Leaves out the library's own members, and says whether the path ends among them."""
    kept: list[str] = []
    inside = False
    for step in path:
        if step == LIBRARY:
            while not inside and kept and kept[-1].startswith((_FOLLOW, "(", _GET)):
                kept.pop()
            inside = True
        elif inside and step.startswith(".") and step not in (_GAP, _GET):
            kept += [_GAP, _FOLLOW, step][kept[-1:] == [_GAP] :]
            inside = False
        elif not inside:
            kept.append(step)
    return tuple(kept), inside


class Names:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._runs: dict[Node, _Runs] = {}
        self._steps: dict[Node, Field] = {}

    def of(self, node: Node, address: int) -> Name:
        """For the word at an address in, or near, the node's object."""
        return self._with(node, self.field(node, address))

    def _with(self, node: Node, field: Field) -> Name:
        (root, _), *runs = self._runs_to(node)
        assert isinstance(root, Root)
        steps = [(self._step_to(each).path, n) if n else ((_GAP,), 1) for each, n in runs]
        path: Path = ()
        for step, equal in groupby([*steps, (field.path, 1)], key=itemgetter(0)):
            count = sum(n for _, n in equal)
            path += (*step, f"{{{count}}}") if step and count >= _REPEATS else step * count
        path, in_library = _without_library(path)
        text = expression(root.name, path).removesuffix("::")
        if root.shape is None and len(path) == 1 and (offset := _OFFSET.fullmatch(path[0])):
            text = root.name + offset[1]
        return Name(text, Role.INTERNAL if in_library else field.role, node.guess or field.guess)

    def leading_to(self, node: Node) -> Name:
        """For the pointer or the container by which a node was reached, or its one element."""
        if isinstance(node, Element) and node.shape and not isinstance(node.shape, Array):
            path = node.via.element(self._memory, node.pieces, node.piece, ())
            return self._with(node, Field(path))
        return self.of(node.parent, node.holder) if node.parent else self.of(node, node.address)

    def field(self, node: Node, address: int) -> Field:
        """The path to a word, from the variable, pointer or container that leads to its node."""
        shape, offset = node.shape, address - node.address
        inside = shape is not None and 0 <= offset < shape.size
        found = shape.field(self._memory, node.address, offset) if shape and inside else None
        if isinstance(node, Root):
            return found or (unnamed(offset) if offset or shape else Field(()))
        if isinstance(node, Element):
            if not inside:
                return Field((), None, node.via.spare_role)
            found = found or unnamed(offset)
            path = node.via.element(self._memory, node.pieces, node.piece, found.path)
            return found._replace(path=path)
        return self._through_pointer(node, address, found)

    def _through_pointer(self, node: Node, address: int, found: Field | None) -> Field:
        via = node.via if isinstance(node.via, Pointer) else None
        reach, declared = (via.reach, via.target) if via else (Reach.PLAIN, None)
        shape, offset = node.shape, address - node.address
        lock: Path = (".lock()",) * (reach is Reach.WEAK)
        follow = () if reach is Reach.REFERENCE else (*lock, _FOLLOW)
        if (
            isinstance(shape, Pointer)
            and reach is Reach.PLAIN
            and offset >= 0 == offset % shape.size
        ):
            return Field((f"[{offset // shape.size}]",), shape, guess=offset > 0)
        if found is None or shape is None:
            return unnamed(offset).after(follow)
        is_array = isinstance(shape, Array) and shape is not declared
        actual = shape.element if isinstance(shape, Array) and is_array else shape
        if _is_same(actual, declared):
            return found.after(lock if is_array else follow)
        # A member of the declared class needs no cast.
        if declared and declared.has_vtable and not is_array:
            base = self._memory.word(node.holder)
            own = declared.field(self._memory, base, address - base) if address >= base else None
            if own and own.shape:
                return own.after(follow)
        is_smart = reach in (Reach.OWNER, Reach.ARRAY_OWNER, Reach.WEAK)
        name = (actual.type.name or type_name(actual.type)) if actual.type else "?"
        if reach is Reach.REFERENCE:
            return found.after((f"({name} &)",))
        cast = (*lock, *(_GET,) * is_smart, f"({name} *)".replace("* *", "**"))
        return found.after(cast if is_array else (*cast, _FOLLOW))

    def _step_to(self, node: Node) -> Field:
        if node not in self._steps:
            assert node.parent is not None
            field = self.field(node.parent, node.holder)
            # Past a word that is no member of the user's, the expression is only a description.
            if node.via is None and field.role:
                field = field._replace(path=(*field.path, _GAP))
            self._steps[node] = field
        return self._steps[node]

    def _runs_to(self, node: Node) -> _Runs:
        """From the root on. A path may be a million steps long, and many may share most of it."""
        known, chain = self._runs, []
        while node not in known and node.parent is not None:
            first, count = _run_ending_at(node, known)
            chain.append((node, count))
            node = first
        *earlier, (last, total) = known.get(node) or ((node, 1),)
        for number, (each, count) in enumerate(reversed(chain)):
            if _is_same_step(each, last):
                total += count
            else:
                earlier.append((last, total))
                total = count
                if len(earlier) > _MOST_RUNS or (earlier[_HEAD:] and not earlier[_HEAD][1]):
                    earlier[_HEAD : 1 - _TAIL] = [(last, 0)]
            last = each
            if count > 1 or not number % _REMEMBERED:
                known[each] = (*earlier, (last, total))
        return (*earlier, (last, total))


def _is_same_step(one: Node, other: Node) -> bool:
    """Whether both are reached through the same pointer of the same struct."""
    above, other_above = one.parent, other.parent
    return (
        one.via is other.via
        and type(above) is Node is type(other_above)
        and one.holder - above.address == other.holder - other_above.address
        and one.shape is other.shape is above.shape is other_above.shape
        and above.via is one.via is other_above.via
    )


def _run_ending_at(node: Node, known: Container[Node]) -> tuple[Node, int]:
    """The node that some equal steps start from, and how many lead from there to this one."""
    above, count = node.parent, 1
    assert above is not None
    via, shape, offset = node.via, node.shape, node.holder - above.address
    if above.via is via and above.shape is shape and type(node) is Node:
        while count < _LONGEST_RUN and (top := above.parent) and above not in known:
            if top.via is not via or top.shape is not shape or above.holder - top.address != offset:
                break
            above = top
            count += 1
    return above, count


def _is_same(shape: Shape, other: Shape | None) -> bool:
    """Each compilation has a type of its own for one struct."""
    if other is None or shape.type is None or other.type is None:
        return shape is other
    return shape.type.name == other.type.name
