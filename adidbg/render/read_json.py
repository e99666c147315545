"""Reads JSON reports back into the model, trusting nothing in them."""

import re
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NoReturn, TypeVar

from adidbg.abi.operations import Family, Operation
from adidbg.errors import AdidbgError
from adidbg.model import (
    Access,
    Blame,
    Block,
    Coverage,
    Crash,
    Doubt,
    Exit,
    Frame,
    HeapError,
    Kind,
    Leak,
    Line,
    ModuleCoverage,
    Report,
    Stack,
    Successor,
    Unwritten,
    Use,
)
from adidbg.render.json import SCHEMA
from adidbg.render.words import ENGINES

_T = TypeVar("_T")
_E = TypeVar("_E", bound=Enum)
_ADDRESS = re.compile(r"-?0x[0-9a-fA-F]{1,16}")
# No file name decodes to these, so they cannot be encoded as one.
_STRAY_SURROGATES = re.compile("[\ud800-\udc7f\udd00-\udfff]")


class _Node:
    """A value and the way to it. A field that is absent is null."""

    def __init__(self, value: Any, where: str) -> None:
        self.value = value
        self.where = where

    def __getitem__(self, name: str) -> "_Node":
        if not isinstance(self.value, dict):
            self.refuse("an object")
        return _Node(self.value.get(name), f"{self.where}.{name}")

    def refuse(self, expected: str) -> NoReturn:
        raise ValueError(f"{self.where.lstrip('.') or 'the whole'} is not {expected}")

    def maybe(self, read: Callable[["_Node"], _T]) -> _T | None:
        return None if self.value is None else read(self)

    def each(self, read: Callable[["_Node"], _T]) -> tuple[_T, ...]:
        if not isinstance(self.value, list | None):
            self.refuse("a list")
        items = enumerate(self.value or ())
        return tuple(read(_Node(item, f"{self.where}[{index}]")) for index, item in items)

    def member(self, kind: type[_E]) -> _E:
        for member in kind:
            if self.value in (member.name, member.name.lower()) or (
                isinstance(self.value, str) and self.value == member.value
            ):
                return member
        return self.refuse(f"one of {', '.join(kind.__members__)}")


def _text(node: _Node) -> str:
    if not isinstance(node.value, str):
        node.refuse("a string")
    return _STRAY_SURROGATES.sub("\ufffd", node.value)


def _number(node: _Node) -> int:
    if type(node.value) is not int or not 0 <= node.value < 1 << 96:
        node.refuse("a whole number")
    return node.value


def _count(node: _Node) -> int:
    return node.maybe(_number) or 0


def _engine(coverage: _Node) -> str:
    node = coverage["engine"]
    engine = node.maybe(_text) or ("guard" if _flag(coverage["guard_pages"]) else "inline")
    return engine if engine in ENGINES else node.refuse(f"one of {', '.join(ENGINES)}")


def _flag(node: _Node) -> bool:
    if not isinstance(node.value, bool | None):
        node.refuse("true or false")
    return bool(node.value)


def _address(node: _Node) -> int:
    if not isinstance(node.value, str) or not _ADDRESS.fullmatch(node.value):
        node.refuse('an address like "0x10"')
    return int(node.value, 16)


def _frame(node: _Node) -> Frame:
    return Frame(
        function=node["function"].maybe(_text),
        file=node["file"].maybe(_text),
        line=node["line"].maybe(_number),
        module=node["module"].maybe(_text),
        pc=node["pc"].maybe(_address) or 0,
        offset=node["offset"].maybe(_address),
        inlined=_flag(node["inlined"]),
        symbol=node["symbol"].maybe(_text),
        wrapper=_flag(node["wrapper"]),
        interrupted=_flag(node["interrupted"]),
    )


def _thread(node: _Node) -> Stack:
    """As a stack without frames."""
    parent = node["started_thread"].maybe(_number)
    started = Stack(node["started"].each(_frame), parent, node["started_thread_name"].maybe(_text))
    return Stack((), _count(node["thread"]), node["name"].maybe(_text), started if parent else None)


def _stack(frames: _Node, thread: _Node, threads: Sequence[Stack] = ()) -> Stack:
    number = thread.maybe(_number)
    known = next((each for each in threads if each.thread == number), Stack((), number))
    return known._replace(frames=frames.each(_frame))


def _successor(node: _Node) -> Successor | None:
    if node["moved_to"].value is None:
        return None
    address, size = _address(node["moved_to_address"]), _number(node["moved_to_size"])
    return Successor(_number(node["moved_to"]), address, size)


def _block(node: _Node, threads: Sequence[Stack]) -> Block:
    allocated, freed = (
        None if node[name].value is None else _stack(node[name], node[f"{name}_thread"], threads)
        for name in ("allocated", "freed")
    )
    state = node["state"].maybe(_text)
    return Block(
        serial=_number(node["serial"]),
        address=_address(node["address"]),
        size=_number(node["size"]),
        version=_count(node["version"]),
        live=state == "live" if state else not (freed and freed.frames),
        family=node["family"].maybe(lambda n: n.member(Family)) or Family.MALLOC,
        allocated=allocated,
        freed=freed,
        pool=_flag(node["pool"]),
        successor=_successor(node),
        alignment=node["alignment"].maybe(_number),
    )


def _access(node: _Node) -> Access:
    address = _address(node["address"])
    bad = node["first_bad_byte"].maybe(_address)
    return Access(
        operation=node["operation"].member(Operation),
        address=address,
        size=node["size"].maybe(_number),
        bad=address if bad is None else bad,
        pointer_version=node["pointer_version"].maybe(_number),
        memory_version=node["memory_version"].maybe(_number),
        routine=node["routine"].maybe(_text),
        system_call=_flag(node["system_call"]),
        in_padding=_flag(node["in_padding"]),
        alignment=node["alignment"].maybe(_number),
        source=node["source"].maybe(_address),
    )


def _unwritten(node: _Node) -> Unwritten:
    return Unwritten(
        use=node["use"].member(Use),
        loaded_from=_address(node["loaded_from"]),
        load=node["load"].maybe(lambda frames: Stack(frames.each(_frame))),
        field=node["field"].maybe(_text),
        is_origin_lost=_flag(node["origin_lost"]),
    )


def _error(node: _Node) -> HeapError:
    threads = node["threads"].each(_thread)
    block, owner, alternative = (
        node[role].maybe(lambda n: _block(n, threads)) for role in ("block", "owner", "alternative")
    )
    blame = Blame(block, owner, alternative, node["doubt"].maybe(lambda n: n.member(Doubt)))
    return HeapError(
        kind=node["kind"].member(Kind),
        stale=_flag(node["stale"]),
        access=_access(node["access"]),
        stack=_stack(node["stack"], node["thread"], threads),
        blame=blame,
        lines=node["lines"].each(lambda n: Line(n["version"].maybe(_number), _count(n["valid"]))),
        pid=_count(node["pid"]),
        tid=0,
        command=node["command"].each(_text),
        times=_number(node["count"]) or 1,
        marked=node["marked"].maybe(lambda n: Stack(n.each(_frame))),
        unwritten=node["unwritten"].maybe(_unwritten),
    )


def _crash(node: _Node) -> Crash:
    return Crash(
        signal=_number(node["signal"]),
        address=_address(node["address"]),
        stack=_stack(node["stack"], node["thread"], node["threads"].each(_thread)),
        pid=_count(node["pid"]),
        command=node["command"].each(_text),
    )


def _held(node: _Node) -> str:
    if node.value not in ("possible", "reachable"):
        node.refuse("possible or reachable")
    return _text(node)


def _leak(node: _Node) -> Leak:
    return Leak(
        size=_number(node["bytes"]),
        blocks=_number(node["blocks"]),
        direct=node["direct"].maybe(_flag) is not False,
        allocated=node["allocated"].maybe(lambda n: _stack(n, node["thread"])),
        pid=_count(node["pid"]),
        command=node["command"].each(_text),
        serials=node["serials"].each(_number),
        held=node["held"].maybe(_held),
        indirect_size=node["indirect_bytes"].maybe(_count) or 0,
        roots=node["roots"].each(_number),
        type=node["type"].maybe(_text),
        type_guess=bool(node["type_guess"].maybe(_flag)),
    )


def read_leak(document: Any) -> Leak:
    """Raises ValueError if it is not one."""
    return _leak(_Node(document, "leak"))


def _module(node: _Node) -> ModuleCoverage:
    return ModuleCoverage(
        path=_text(node["path"]),
        sites=_number(node["sites"]),
        checked=_number(node["checked"]),
        status=_text(node["status"]),
        estimated=_flag(node["estimated"]),
        note=node["note"].maybe(_text),
        never_ran=node["never_ran"].maybe(_number) or 0,
    )


def _report(node: _Node) -> Report:
    if node["errors"].value is None:
        node["errors"].refuse("a list")
    coverage = node["coverage"]
    return Report(
        command=node["command"].each(_text),
        exit=node["exit"].maybe(
            lambda n: Exit(n["code"].maybe(_number), n["signal"].maybe(_number))
        ),
        seed=_count(node["seed"]),
        errors=node["errors"].each(_error),
        crashes=node["crashes"].each(_crash),
        coverage=Coverage(
            _count(coverage["blocks"]),
            _count(coverage["processes"]),
            coverage["modules"].each(_module),
            _engine(coverage),
        ),
        warnings=node["warnings"].each(_text),
        notes=node["notes"].each(_text),
        failure=node["failure"].maybe(_text),
        suppressed=_count(node["summary"]["suppressed"]),
        leaks=node["leaks"].maybe(lambda n: n.each(_leak)),
    )


def is_report(document: object) -> bool:
    return isinstance(document, dict) and "schema" in document and "errors" in document


def read_report(document: object, name: str) -> Report:
    if not is_report(document):
        raise AdidbgError(f"{name} is not an adidbg report", "name a file that --json wrote")
    node = _Node(document, "")
    try:
        if (schema := _number(node["schema"])) != SCHEMA:
            raise AdidbgError(
                f"{name} has schema {schema}, and this adidbg reads schema {SCHEMA}",
                "use the adidbg that wrote it",
            )
        return _report(node)
    except ValueError as error:
        raise AdidbgError(
            f"{name} is damaged, or from a newer adidbg: {error}", "copy it again, or upgrade"
        ) from None
