"""Suppression files, and the matching of what they say."""

import contextlib

from harness import fuzz, instrumented

with instrumented("adidbg.heap"):
    from adidbg.errors import AdidbgError
    from adidbg.heap.suppress import Suppressions
    from adidbg.heap.suppression_file import parse_suppressions
from adidbg.model import Frame, Leak, Stack

FRAMES = (
    Frame("std::f<int>(int)", "/src/a.c", 12, "/lib/x", 1, inlined=True, symbol="_Z1f"),
    Frame("__GI_strdup", None, None, "/usr/lib/libc.so.6", 2),
    Frame("main", "a.c", 3, "/a.out", 3),
)
LEAK = Leak(1, 1, True, Stack(FRAMES), 1, ())
LINES = b"""{
}
name
Memcheck:Addr8
Memcheck:Leak
Memcheck:Param
Helgrind,Memcheck:Free
match-leak-kinds: definite,
fun:_Z*
fun:malloc
fun:strdup
fun:(below main)
obj:/lib?
src:a.c:12
...
#
\xef\xbb\xbf""".split(b"\n")


def test(data: bytes) -> None:
    """A high byte stands for a whole line."""
    text = b"".join(LINES[b % len(LINES)] + b"\n" if b >= 0x90 else bytes((b,)) for b in data)
    for whole in (text, b"{\nname\nMemcheck:Leak\n%b\n}" % text):
        with contextlib.suppress(AdidbgError):
            Suppressions(parse_suppressions(whole, "fuzzed")).cover(LEAK)


fuzz(test)
