"""The programs of docs/limits.md: each is refused or explained, and its way round works."""

import json
import os

import pytest
from support.paths import PROGRAMS
from support.programs import run

HELLO = "#include <stdio.h>\nint main(int count, char **words) { puts(words[count - 1]); }\n"
SANITIZED = {
    "gcc -fsanitize=address": "AddressSanitizer",
    "gcc -fsanitize=address -static-libasan": "AddressSanitizer",
    "gcc -fsanitize=thread": "ThreadSanitizer",
    "gcc -fsanitize=thread -static-libtsan": "ThreadSanitizer",
    "gcc -fsanitize=leak": "LeakSanitizer",
    "clang -fsanitize=address,undefined": "AddressSanitizer",
    "clang -fsanitize=memory": "MemorySanitizer",
    "clang -fsanitize=hwaddress -fsanitize-hwaddress-experimental-aliasing": "HWAddressSanitizer",
}


def built(build, recipe, source=HELLO):
    compiler, *flags = recipe.split()
    return build(source, "-s", *flags, compiler=compiler)


@pytest.mark.parametrize("recipe", SANITIZED)
def test_a_sanitizer_is_refused_and_as_a_child_is_left_alone(adidbg, build, recipe):
    program = built(build, recipe)
    refused = adidbg("run", program, "ran")
    assert (refused.returncode, refused.stdout) == (125, "")
    assert f"is built with {SANITIZED[recipe]} " in refused.stderr

    # Older runtimes fail at random where the kernel spreads mappings widely.
    script = ["setarch", "-R", "sh", "-c", '"$0" ran; echo $?', program]
    child = adidbg("run", *script)
    assert child.stdout == run(script).stdout
    assert f"{program} ran unchecked: {program} is built with {SANITIZED[recipe]} " in child.stderr


def test_every_way_in_refuses_a_sanitizer(adidbg, build, tmp_path):
    program = built(build, "gcc -fsanitize=address")
    for arguments in ("gdb", "--"), ("lldb", "--"), ("env", tmp_path):
        result = adidbg(*arguments, program)
        assert result.returncode == 125 and "AddressSanitizer" in result.stderr
    preloaded = adidbg("run", "true", env=os.environ | {"LD_PRELOAD": "/missing/libtsan.so.2"})
    assert preloaded.returncode == 125 and "ThreadSanitizer" in preloaded.stderr


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_ubsan_and_a_mention_of_asan_are_checked(adidbg, build, compiler):
    source = """
    #include <stdio.h>
    #include <stdlib.h>
    __attribute__((weak)) void __asan_init(void);
    int main(void) {
        char *volatile block = malloc(4);
        puts(__asan_init || getenv("ASAN_OPTIONS") ? "AddressSanitizer" : "libasan.so.8");
        return block[4];
    }
    """
    assert adidbg("run", built(build, f"{compiler} -fsanitize=undefined", source)).returncode == 66


@pytest.mark.parametrize("arguments", [[], ["copy"]], ids=["checksum", "copy"])
def test_a_program_that_reads_its_code(adidbg, build, arguments):
    command = [build(PROGRAMS / "reads_own_code.c"), *arguments]
    broken = adidbg("run", *command)
    assert broken.returncode > 128
    assert broken.stderr.count("to rule adidbg out") == 1
    for way_round in ("--skip-module", command[0].name), ("--engine", "guard"):
        result = adidbg("run", *way_round, *command)
        assert (result.returncode, result.stdout) == (0, "42\n"), result.stderr


def test_a_program_with_short_distances(adidbg, build):
    program = build(PROGRAMS / "short_distances.c")
    assert adidbg("run", program).returncode == 66
    for way_round in (program, "one block"), ("--skip-module", program.name, program):
        result = adidbg("run", *way_round)
        assert (result.returncode, result.stdout) == (0, "28\n"), result.stderr


@pytest.mark.parametrize(
    ("statement", "is_noted"),
    [("abort()", True), ("raise(SIGTERM)", False), ("block[4] = 0, abort()", False)],
)
def test_only_an_unexplained_crash_has_the_note(adidbg, build, statement, is_noted):
    source = "#include <signal.h>\n#include <stdlib.h>\n"
    source += f"int main(void) {{ char *volatile block = malloc(4); {statement}; }}"
    notes = json.loads(adidbg("run", "--json", "-", build(source)).stdout)["notes"]
    assert any("rule adidbg out" in note for note in notes) == is_noted
