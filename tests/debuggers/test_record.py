"""gdb's `record`, and going back and forth through what it has recorded."""

import re
from functools import partial

from support.debuggers import checked_gdb, line_of, source_of
from support.programs import run

SOURCE = source_of("recorded.c")
line = partial(line_of, SOURCE)
# gdb cannot record the dynamic loader's binding of a symbol.
FLAGS = ("-w", "-Wl,-z,now")

KEEPS_FLAGS = r"""
#include <stdio.h>
#include <stdlib.h>
int main(void)
{
    char *freed = malloc(8);
    free(freed);
    int wrong = 0;
    for (unsigned long flags = 0, after; flags <= 0xcd5; flags++) {
        if (flags & ~0xcd5)
            continue;
        __asm__ volatile("sub $128, %%rsp; push %1; popf; movq $0, (%2); pushf; pop %0; cld;"
                         "add $128, %%rsp" : "=r"(after) : "r"(flags), "r"(freed) : "cc", "memory");
        wrong += (after & 0xcd5) != flags;
    }
    printf("%d wrong\n", wrong);
}
"""


def test_going_back_from_an_error(build):
    back = ["reverse-next"] * 3 + ["adi check kept", "reverse-step", "reverse-step", "bt"]
    watch = ["up", "set can-use-hw-watchpoints 0", "watch -l head->value", "continue", "delete"]
    to_free = ["continue", "break *free", "reverse-continue", "bt", "delete"]
    seen = checked_gdb(
        build(SOURCE, *FLAGS),
        *("start", "record", "continue", *back, *watch, *to_free),
        *("reverse-continue", "adi heap --json", "continue", "next", "continue", "adi errors"),
    )
    assert "does not support" not in seen.text and "adidbg: checking failed" not in seen.text
    assert "ERROR 1 (FMW" in seen.of("continue") and seen.line("continue") == line("stale")
    lines = [seen.line("reverse-next", n) for n in range(3)]
    assert lines == [line("stale"), line("unlink"), line("free")]
    assert seen.of("adi check kept").startswith("valid")
    assert seen.line("reverse-step") == line("change")
    assert [name for name, _ in seen.frames()] == ["sum", "main"]
    assert "New value = 7" in seen.of("continue", 1) and seen.line("continue", 1) == line("change")
    assert seen.frames(1)[-1] == ("main", line("free"))
    assert seen.line("reverse-continue", 1) == line("first")
    assert seen.json("adi heap --json")["live_blocks"] == 0
    assert "ERROR" not in seen.of("continue", 3) and seen.line("continue", 3) == line("stale")
    assert seen.line("next") == line("after")
    assert "ERROR 2 (FMW" in seen.of("continue", 4)
    assert "2 unique errors (2 total)" in seen.of("adi errors")


def test_running_on_from_the_past_is_checked(build):
    """A breakpoint takes a jump out, and going back undoes the write that had put it in again."""
    program = build(SOURCE, *FLAGS, "-O1", "-fno-builtin")
    code = run(["objdump", "--disassemble=main", program]).stdout
    start = int(re.search(r"(\w+) <main>:", code)[1], 16)
    store = int(re.findall(r"(\w+):.*mov +%r\w+,0x8\(%r", code)[-1], 16)  # of line `stale`
    seen = checked_gdb(
        program,
        *(f"break {line('free')}", f"break *main+{store - start}", "run", "adi status"),
        *("record", "delete", "stepi", "reverse-continue", "record stop", *["continue"] * 3),
    )
    assert "breakpoint" in seen.of("adi status")
    assert seen.line("continue") == line("stale") and seen.line("continue", 1) == line("again")
    assert seen.exited_normally and "SUMMARY: 2 unique errors (2 total)" in seen.text


def test_the_slow_path_keeps_every_combination_of_flags(build):
    """Under a debugger it restores them by other instructions."""
    seen = checked_gdb(build(KEEPS_FLAGS, "-w"), "run", flags=["--on-error", "continue"])
    assert "\n0 wrong" in seen.text and "(128 total)" in seen.text
