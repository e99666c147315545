"""Suppression files."""

import contextlib

from harness import fuzz, instrumented

with instrumented("adidbg.heap"):
    from adidbg.errors import AdidbgError
    from adidbg.heap.suppression_file import parse_suppressions

LINES = b"""{
}
name
Memcheck:Addr8
Memcheck:Leak
Memcheck:Param
Helgrind,Memcheck:Free
match-leak-kinds: definite,
fun:_Z*
obj:/lib?
src:a.c:12
...
#
\xef\xbb\xbf""".split(b"\n")


def test(data: bytes) -> None:
    """A high byte stands for a whole line."""
    text = b"".join(LINES[b % len(LINES)] + b"\n" if b >= 0x90 else bytes((b,)) for b in data)
    with contextlib.suppress(AdidbgError):
        parse_suppressions(text, "fuzzed")


fuzz(test)
