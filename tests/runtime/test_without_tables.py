"""Code that .eh_frame does not describe is checked as far as it can be proved to be code."""

import json

import pytest
from support.markers import CASES
from support.paths import TESTS
from support.programs import run

from adidbg.arch.x86_64.flow import CALL
from adidbg.arch.x86_64.registers import DWARF_RIP, DWARF_RSP
from adidbg.elf.eh_frame.debug_frame import frame_programs
from adidbg.elf.eh_frame.rules import caller_registers
from adidbg.elf.elffile import ElfFile
from adidbg.elf.sections import Sections
from adidbg.patch.build import build_patch
from adidbg.patch.file import PatchFile
from adidbg.patch.text import Text
from adidbg.patch.variant import Checks, Variant

PROGRAMS = TESTS / "programs" / "no_tables"
FRAMES = PROGRAMS / "frames.c"
NO_TABLES = ("-fno-asynchronous-unwind-tables", "-fno-unwind-tables", "-fno-exceptions")
CHAIN = ["touch", "rarely", "with_cold_part", "with_alloca", "with_large_frame"]
CHAIN += ["with_switch", "use_freed", "main"]


@pytest.fixture
def check(adidbg, tmp_path):
    def check(*command):
        result = adidbg("run", "--json", tmp_path / "report.json", *command)
        return result, json.loads((tmp_path / "report.json").read_text())

    return check


def names(stack):
    return [(frame["function"] or "").partition("(")[0] for frame in stack]


def assert_whole_stacks(report):
    (error,) = report["errors"]
    assert names(error["stack"]) == CHAIN
    assert names(error["block"]["allocated"]) == names(error["block"]["freed"]) == CHAIN[-2:]
    assert report["warnings"] == []


@pytest.mark.parametrize(
    "recipe",
    [
        "gcc -O0 -g0",
        "gcc -O2",
        "gcc -O2 -g0",
        "gcc -O2 -g0 -fno-pie -no-pie -fcf-protection",
        "gcc -O2 -g0 -static",
        "g++ -O2 -g0",
        "clang -O0 -gz",
        "clang -O2 -g0 -fuse-ld=lld",
    ],
)
def test_errors_have_whole_stacks(build, check, recipe):
    compiler, *flags = recipe.split()
    assert_whole_stacks(check(build(FRAMES, "-DSWITCH", *NO_TABLES, *flags, compiler=compiler))[1])


def test_eh_frame_needs_no_header(build, check):
    assert_whole_stacks(check(build(FRAMES, "-DSWITCH", "-O2", "-Wl,--no-eh-frame-hdr"))[1])


def test_a_library(build, check):
    flags = ("-DSWITCH", "-DLIBRARY", "-O2", "-g0", "-shared", "-fPIC")
    library = build(FRAMES, *NO_TABLES, *flags)
    program = build("void use_freed(int); int main(void) { use_freed(3); }", library)
    assert_whole_stacks(check(program)[1])


def test_debug_frame_is_enough(build, check):
    program = build(FRAMES, "-DSWITCH", "-O2", *NO_TABLES)
    run(["strip", "--keep-section=.debug_frame", program], check=True)
    _, report = check(program)
    (error,) = report["errors"]
    assert [frame["module"] for frame in error["stack"]].count(str(program)) >= len(CHAIN)
    assert report["warnings"] == []


def test_a_separate_debug_file_is_used_once_it_is_there(build, check):
    program = build(FRAMES, "-DSWITCH", "-O2", *NO_TABLES)
    debug, aside = program.with_suffix(".debug"), program.with_suffix(".aside")
    run(["objcopy", "--only-keep-debug", program, debug], check=True)
    run(["objcopy", "--strip-all", f"--add-gnu-debuglink={debug}", program], check=True)
    debug.rename(aside)
    assert "no unwind tables" in check(program)[0].stderr
    aside.rename(debug)
    program.touch()
    assert_whole_stacks(check(program)[1])


@pytest.mark.parametrize("flags", ["-O0", "-O2", "-O2 -fno-pie -no-pie"])
def test_calls_are_followed_in_a_stripped_program(build, check, flags):
    program = build(FRAMES, "-s", *NO_TABLES, *flags.split())
    _, report = check(program)
    (error,) = report["errors"]
    assert [frame["module"] for frame in error["stack"]][:7] == [str(program)] * 7
    assert report["warnings"] == []


@pytest.mark.parametrize("flags", ["-O0 -s", "-O2 -s", "-O2 -g0 -static"])
def test_a_raw_fork_gets_its_own_heap(build, check, flags):
    source = CASES / "clean" / "raw_fork_without_unwind_tables.c"
    result, _ = check(build(source, f"-I{CASES}", *NO_TABLES, *flags.split()))
    assert (result.returncode, result.stdout) == (0, "the parent's block holds 1\n")


@pytest.mark.parametrize("flags", ["-g0", "-s", "-g0 -no-pie"])
def test_data_among_instructions_is_left_alone(build, check, flags):
    program = build(
        PROGRAMS / "data_in_text.c", PROGRAMS / "data_in_text.S", *NO_TABLES, *flags.split()
    )
    result, _ = check(program)
    # Without symbols, the doubt about one function spreads to all that share its last part.
    assert (result.returncode, result.stdout) == (125 * (flags == "-s"), run([program]).stdout)
    _, report = check(program, "freed")
    found = [names(error["stack"])[0] for error in report["errors"]]
    assert flags == "-s" or {"data_after", "data_inside"} <= set(found)


def test_what_only_a_pointer_leads_to_is_counted_and_named(build, check):
    program = build(PROGRAMS / "callback.c", "-DALSO_IN_MAIN", "-O2", "-s", *NO_TABLES)
    result, report = check(program)
    (warning,) = report["warnings"]
    assert result.returncode == 0
    assert warning.startswith(f"{program} was checked only in part: about 2 of its access sites")
    assert "system call" in warning


@pytest.mark.parametrize(
    "flags", ["-fuse-ld=lld", "-fuse-ld=gold", "-no-pie -fcf-protection", "-s"]
)
def test_padding_plts_and_start_up_code_are_not_gaps(build, flags):
    program = build(FRAMES, "-O2", *flags.split())
    patch = PatchFile(build_patch(str(program), Variant(True, True, Checks.ALL)))
    assert (patch.note, patch.header.checked) == ("", patch.header.sites)


def test_go_code_is_left_alone(build):
    source = """
    __attribute__((section(".go.buildinfo"))) const char mark[] = "Go";
    long load(long *from) { return from[1] + from[2]; }
    """
    library = build(source, "-O1", "-shared", "-nostdlib", *NO_TABLES)
    patch = PatchFile(build_patch(str(library), Variant(True, True, Checks.ALL)))
    assert patch.header.edit_count == 0
    assert "Go code" in patch.note


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_inferred_rules_agree_with_the_compilers(build, compiler):
    source = PROGRAMS.parent / "patch" / "compiled.cpp"
    program = build(source, "-O2", "-g0", "-pthread", compiler=compiler)
    truth = Text(ElfFile.load(str(program)))
    removal = ("-R", ".eh_frame", "-R", ".eh_frame_hdr")
    run(["objcopy", *removal, program, program.with_suffix(".bare")], check=True)
    text = Text(ElfFile.load(str(program.with_suffix(".bare"))))
    assert text.starts == []
    text.add_functions_without_tables()

    def caller(tables, address):
        fde = tables.function_at(address)
        registers = {DWARF_RSP: 1 << 20, 6: 1 << 30, DWARF_RIP: 0}
        return fde and caller_registers(tables.rules(fde, address), registers, int)

    compared = 0
    for start, end in zip(text.starts, text.ends, strict=True):
        listing = text.listing(start, end)
        for address, op in zip(listing.addresses, listing.ops, strict=False):
            if op.flow == CALL and DWARF_RIP in (real := caller(truth.unwind, address) or {}):
                inferred = caller(text.unwind, address)
                # Either may find the frame by rbp, where the other does by rsp.
                if DWARF_RIP in inferred and real[DWARF_RSP] >> 29 == inferred[DWARF_RSP] >> 29:
                    assert (inferred[DWARF_RIP], inferred[6]) == (real[DWARF_RIP], real[6]), hex(
                        address
                    )
                    compared += 1
    assert compared > 40


def test_a_damaged_debug_frame_gives_what_is_whole(build):
    section = Sections(str(build(FRAMES, *NO_TABLES)))[".debug_frame"]
    whole = list(frame_programs(section))
    assert len(whole) == len(CHAIN) - 1
    for at in range(len(section)):
        cut = list(frame_programs(section[:at]))
        assert cut == whole[: len(cut)]
        assert len(list(frame_programs(section[:at] + b"\xff" + section[at + 1 :]))) <= len(whole)


def test_a_system_call_in_a_function_that_is_left_alone_is_named(build):
    source = r"""
    long reads_itself(long number)
    {
        __asm__ volatile("1: movb 1b(%%rip), %%cl; syscall" : "+a"(number) : : "rcx", "r11");
        return number;
    }
    """
    library = build(source, "-O1", "-shared", "-nostdlib")
    patch = PatchFile(build_patch(str(library), Variant(True, True, Checks.ALL)))
    assert patch.note.startswith("1 of its system calls cannot be hooked")
