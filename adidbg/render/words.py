"""Formats counts, command lines and signal names, and escapes text for a terminal."""

from adidbg.lean import Sequence

ENGINES = {
    "inline": "inline checks",
    "step": "single steps",
    "watch": "watchpoints, on a few blocks at a time",
    "guard": "guard pages",
    "mte": "Arm's memory tags",
}


def _escape(character: str) -> str:
    code = ord(character)
    if 0xDC80 <= code <= 0xDCFF:  # a byte that was not UTF-8
        code -= 0xDC00
    return f"\\x{code:02x}" if code < 0x100 else ascii(character)[1:-1]


def printable(text: str) -> str:
    """Escapes whatever could move the cursor, start a line or reorder the text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else _escape(c) for c in text)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def command_line(command: Sequence[str], limit: int = 200) -> str:
    import shlex

    text = shlex.join(command)
    return printable(text if len(text) <= limit else text[:limit] + "...")


def signal_name(number: int) -> str:
    import signal

    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"
