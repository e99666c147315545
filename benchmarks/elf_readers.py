"""Times each ELF reader against pyelftools: `python benchmarks/elf_readers.py [MODULE...]`.

Each side does one job in a new process. The figures are the least CPU time of three runs, in
milliseconds: with the reader's imports, and for the job alone.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
RUNS = 3
# What every command has imported anyway is not counted.
SCRIPT = """
import os, re, sys, time, adidbg.abi.layout, adidbg.errors
LIBC, LIBSTDCXX, PROGRAM, NO_EH_FRAME, CORE, MAIN = sys.argv[1:]
began = time.process_time()
{imports}
imported = time.process_time()
{job}
print(time.process_time() - began, time.process_time() - imported)
"""
PYELFTOOLS = "from elftools.elf.elffile import ELFFile; load = ELFFile.load_from_path"

# By module of adidbg.elf: what is imported from it, its job, and the same job for pyelftools.
JOBS = {
    "probe": (
        "probe_path",
        "probe_path(PROGRAM).interpreter",
        "next(load(PROGRAM).iter_segments('PT_INTERP')).get_interp_name()",
    ),
    "sanitizers": (
        "sanitizer_of_program",
        "sanitizer_of_program(os.open(PROGRAM, os.O_RDONLY))",
        "list(next(load(PROGRAM).iter_segments('PT_DYNAMIC')).iter_tags('DT_NEEDED'))",
    ),
    "needed": (
        "needed_libraries",
        "needed_libraries(PROGRAM)",
        (
            "for path in PROGRAM, LIBSTDCXX, LIBC:"
            " list(next(load(path).iter_segments('PT_DYNAMIC')).iter_tags('DT_NEEDED'))"
        ),
    ),
    "elffile": (
        "ElfFile",
        "file = ElfFile.load(LIBC); file.exports; file.resolvers()",
        (
            "dynamic = next(load(LIBC).iter_segments('PT_DYNAMIC')); list(dynamic.iter_symbols())\n"
            "for table in dynamic.get_relocation_tables().values(): list(table.iter_relocations())"
        ),
    ),
    "sections": (
        "Sections",
        "Sections(PROGRAM)['.debug_line']",
        "load(PROGRAM).get_section_by_name('.debug_line').data()",
    ),
    "debugfile": (
        "find_debug_file",
        "find_debug_file(LIBC)",
        (
            "file = load(LIBC); file.get_section_by_name('.gnu_debuglink').data()\n"
            "list(file.get_section_by_name('.note.gnu.build-id').iter_notes())"
        ),
    ),
    "symbols": (
        "Sections, Symbols",
        "file = Sections(LIBSTDCXX); Symbols(file, file).name(1 << 20)",
        "list(load(LIBSTDCXX).get_section_by_name('.dynsym').iter_symbols())",
    ),
    "corefile": (
        "read_contents",
        "read_contents(os.open(CORE, os.O_RDONLY), CORE)",
        "list(load(CORE).iter_segments())",
    ),
    "notes": (
        "read_thread; from adidbg.elf.corefile import read_contents",
        "list(map(read_thread, read_contents(os.open(CORE, os.O_RDONLY), CORE).notes))",
        "list(next(load(CORE).iter_segments('PT_NOTE')).iter_notes())",
    ),
    "eh_frame.tables": (
        "ElfFile, UnwindTables",
        "UnwindTables(ElfFile.load(LIBC)).functions()",
        "load(LIBC).get_dwarf_info(follow_links=False).EH_CFI_entries()",
    ),
    "eh_frame.debug_frame": (
        "frame_programs; from adidbg.elf.sections import Sections",
        "list(frame_programs(Sections(NO_EH_FRAME)['.debug_frame']))",
        "load(NO_EH_FRAME).get_dwarf_info().CFI_entries()",
    ),
    "lines": (
        "row_addresses",
        "row_addresses(PROGRAM)",
        (
            "info = load(PROGRAM).get_dwarf_info()\n"
            "for unit in info.iter_CUs(): info.line_program_for_CU(unit).get_entries()"
        ),
    ),
    "symbolize": (
        "Symbolizer",
        "assert Symbolizer().frames(PROGRAM, int(MAIN, 16))[0].line",
        (
            "info = load(PROGRAM).get_dwarf_info()\n"
            "unit = info.get_CU_at(info.get_aranges().cu_offset_at_addr(int(MAIN, 16)))\n"
            "info.line_program_for_CU(unit).get_entries(); list(unit.get_top_DIE().iter_children())"
        ),
    ),
}


def output(*command: str | Path) -> str:
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, timeout=600
    ).stdout


def measure(imports: str, job: str, arguments: list[str | Path]) -> str:
    script = SCRIPT.format(imports=imports, job=job)
    runs = (output(sys.executable, "-c", script, *arguments).split() for _ in range(RUNS))
    whole, alone = min(tuple(map(float, each)) for each in runs)
    return f"{whole * 1000:9.1f}{alone * 1000:9.1f}"


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        program, no_eh_frame, core = (Path(directory, name) for name in ("a", "b", "core"))
        output("g++", "-O2", "-g", HERE / "threads.cpp", "-o", program)
        flags = ("-O0", "-g", "-fno-asynchronous-unwind-tables")
        output("gcc", *flags, HERE.parent / "tests/fixtures/program.c", "-o", no_eh_frame)
        run = ("run", "--log-file", "/dev/null", "--error-exitcode", "0", "--dump", core)
        output(sys.executable, "-m", "adidbg", *run, no_eh_frame)
        names = ("libc.so.6", "libstdc++.so.6")
        libraries = [output("g++", f"-print-file-name={name}").strip() for name in names]
        symbols = map(str.split, output("nm", program).splitlines())
        address = next(each[0] for each in symbols if each[-1] == "main")
        arguments = [*libraries, program, no_eh_frame, core, address]
        print(f"{'':21}{'adidbg':>9}{'job':>9}{'elftools':>9}{'job':>9}")
        for name in sys.argv[1:] or JOBS:
            imported, ours, theirs = JOBS[name]
            own = measure(f"from adidbg.elf.{name} import {imported}", ours, arguments)
            print(f"{name:21}{own}{measure(PYELFTOOLS, theirs, arguments)}", flush=True)


if __name__ == "__main__":
    main()
