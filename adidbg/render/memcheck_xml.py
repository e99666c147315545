"""The parts of a document in version 4 of Valgrind's XML protocol, each as lines."""

import os
from collections.abc import Iterable, Iterator, Sequence

from adidbg import __version__
from adidbg.model import Crash, Frame, HeapError, Leak, Report, Stack
from adidbg.render.memcheck import Phrase, error_phrase
from adidbg.render.words import command_line, printable, signal_name

_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_NOWHERE = Frame(None, None, None, None, 0)


def _leaf(tag: str, value: object) -> str:
    return f"<{tag}>{printable(str(value)).translate(_ESCAPES)}</{tag}>"


def _leaves(**values: object) -> list[str]:
    return [_leaf(tag, value) for tag, value in values.items() if value is not None]


def _element(tag: str, lines: Iterable[str]) -> list[str]:
    return [f"<{tag}>", *(f"  {line}" for line in lines), f"</{tag}>"]


def _command(tag: str, words: Sequence[str]) -> list[str]:
    return _element(tag, [_leaf("exe", words[0]), *(_leaf("arg", word) for word in words[1:])])


def comment(text: str) -> str:
    return f"<!-- {printable(text).replace('--', '- -').replace('--', '- -')} -->"


def clock(seconds: float) -> str:
    """Days, hours, minutes and seconds."""
    minutes, milliseconds = divmod(int(seconds * 1000), 60_000)
    days, hours = divmod(minutes // 60, 24)
    return f"{days:02}:{hours:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"


def status(state: str, seconds: float) -> list[str]:
    return _element("status", _leaves(state=state, time=f"{clock(seconds)} "))


def opening(own: Sequence[str], command: Sequence[str], user_comment: str | None) -> list[str]:
    """`own` is our command line, up to the program. The comment may have markup of the user's."""
    preamble = (
        f"adidbg-valgrind {__version__}, in Memcheck's place",
        f"Command: {command_line(command)}",
    )
    return [
        '<?xml version="1.0"?>',
        "<valgrindoutput>",
        *_leaves(protocolversion=4, protocoltool="memcheck"),
        *_element("preamble", (_leaf("line", line) for line in preamble)),
        *_leaves(pid=os.getpid(), ppid=os.getppid(), tool="memcheck"),
        *([] if user_comment is None else [f"<usercomment>{user_comment}</usercomment>"]),
        *_element("args", [*_command("vargv", own), *_command("argv", command)]),
        *status("RUNNING", 0),
    ]


def _frame(frame: Frame, *, demangle: bool) -> list[str]:
    directory, name = os.path.split(frame.file or "")
    return _element(
        "frame",
        _leaves(
            ip=f"0x{frame.pc:X}",
            obj=frame.module,
            fn=frame.function if demangle else frame.symbol or frame.function,
            dir=directory or None,
            file=name or None,
            line=frame.line if name else None,
        ),
    )


def _suppression(entry: Sequence[str]) -> list[str]:
    """`entry` is in the format of a file."""
    if len(entry) <= 1:  # only a remark that there can be none
        return []
    name, kind, *rest = (line.strip() for line in entry[1:-1])
    lines = _leaves(sname=name, skind=kind)
    for line in rest:
        field, _, glob = line.partition(":")
        is_frame = field in ("fun", "obj")
        lines.append(
            f"<sframe> {_leaf(field, glob)} </sframe>" if is_frame else _leaf("skaux", line)
        )
    text = "\n".join(entry).replace("]]>", "]]]]><![CDATA[>")
    return _element("suppression", [*lines, f"<rawtext>\n<![CDATA[\n{text}\n]]>\n</rawtext>"])


class XmlErrors:
    """Numbers the errors in the order in which they are given."""

    def __init__(self, *, demangle: bool) -> None:
        self._demangle = demangle
        self._count = 0

    def error(self, error: HeapError, suppression: Sequence[str], *, in_child: bool) -> list[str]:
        access, stack, phrase = error.access, error.stack, error_phrase(error)
        if access.routine and phrase.kind not in ("SyscallParam", "ClientCheck"):
            stack = stack._replace(
                frames=(_NOWHERE._replace(function=access.routine), *stack.frames)
            )
        lines = [_leaf("what", phrase.text), *self._stack(stack), *self._address(error)]
        lines += self._process(error, in_child)
        return self._error(phrase.kind, stack, [*lines, *_suppression(suppression)])

    def leak(
        self, leak: Leak, phrase: Phrase, suppression: Sequence[str], *, in_child: bool
    ) -> list[str]:
        size = leak.size + leak.indirect_size
        lines = _element(
            "xwhat", _leaves(text=phrase.text, leakedbytes=size, leakedblocks=leak.blocks)
        )
        lines += [*self._stack(leak.allocated), *self._process(leak, in_child)]
        return self._error(phrase.kind, leak.allocated, [*lines, *_suppression(suppression)])

    def failure(self, cause: str) -> list[str]:
        """The protocol has no word for a run that checked nothing, and it must not look clean."""
        return self._error(
            "CoreMemError", None, [_leaf("what", f"adidbg: {cause}"), *self._stack(None)]
        )

    def fatal_signal(self, number: int, crash: Crash | None) -> list[str]:
        stack = crash.stack if crash else None
        lines = _leaves(
            tid=(stack and stack.thread) or 1, signo=number, signame=signal_name(number)
        )
        lines += _leaves(
            sicode=0, siaddr=f"0x{crash.address:X}" if crash and crash.address else None
        )
        return _element("fatal_signal", [*lines, *self._stack(stack)])

    def _error(self, kind: str, stack: Stack | None, lines: Iterable[str]) -> list[str]:
        head = _leaves(unique=hex(self._count), tid=(stack and stack.thread) or 1)
        head += _leaves(threadname=stack.thread_name if stack else None, kind=kind)
        self._count += 1
        return _element("error", [*head, *lines])

    def _stack(self, stack: Stack | None) -> list[str]:
        """Readers take it that there is a frame."""
        frames = (stack and stack.frames) or (_NOWHERE,)
        return _element(
            "stack", (line for f in frames for line in _frame(f, demangle=self._demangle))
        )

    def _address(self, error: HeapError) -> Iterator[str]:
        address, block = error.access.bad, error.blame.block
        if block is None:
            yield _leaf("auxwhat", f"Address {address:#x} is not in a block that is remembered")
            return
        if error.unwritten:
            yield _leaf("auxwhat", "Uninitialised value was created by a heap allocation")
            yield from self._stack(block.allocated)
            return
        offset = block.offset_of(address)
        where = "before" if offset < 0 else "after" if offset >= block.size else "inside"
        distance = offset - block.size if where == "after" else abs(offset)
        state = "alloc'd" if block.live else "free'd"
        place = f"{distance:,} bytes {where} a block of size {block.size:,}"
        yield _leaf("auxwhat", f"Address {address:#x} is {place} {state}")
        if not block.live:
            yield from (*self._stack(block.freed), _leaf("auxwhat", "Block was alloc'd at"))
        yield from self._stack(block.allocated)

    @staticmethod
    def _process(event: HeapError | Leak, in_child: bool) -> list[str]:
        text = f"In process {event.pid}: {command_line(event.command)}"
        return [_leaf("auxwhat", text)] if in_child else []


def _pairs(tag: str, pairs: Iterable[list[str]]) -> list[str]:
    return _element(tag, (line for pair in pairs for line in _element("pair", pair)))


def closing(report: Report) -> list[str]:
    counts = (_leaves(count=e.times, unique=hex(at)) for at, e in enumerate(report.errors))
    used = (_leaves(count=count, name=name) for name, count in report.suppressions)
    return [*_pairs("errorcounts", counts), *_pairs("suppcounts", used), "</valgrindoutput>"]
