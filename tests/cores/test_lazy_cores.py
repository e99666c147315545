"""Threads in the stubs of a lazy patch are shown at the program's own code."""

import os
import re
import signal

import pytest
from support.cores import allow_cores, ask, kernel_writes_cores
from support.debuggers import line_of, loading, plain_gdb
from support.lazy import BALLAST, SOURCES, PausedRun, lazy_patch_of, unseen_copy

from adidbg.abi.memory_map import QUEUE_AT
from adidbg.abi.patch import COLD_CALL, COLD_RETURN, LAZY_STUB_SIZE, RED_ZONE, Trait
from adidbg.cores.core import Core
from adidbg.heap.roots import Snapshot, root_areas
from adidbg.heap.state import HeapState
from adidbg.patch.file import PatchFile, split_increments
from adidbg.patch.loaded import PatchedModule

SOURCE = SOURCES / "busy_at_error.c"
ERROR, SPINS, WAITS = (
    line_of(SOURCE.read_text(), each) for each in ("the error", "spins", "waits")
)


@pytest.fixture(scope="module")
def built(build):
    return build(SOURCE, *BALLAST, "-pthread")


@pytest.fixture
def program(built, tmp_path):
    return unseen_copy(built, tmp_path)


def own_frames(core):
    found = re.findall(r"#\d+ (\w+)  \S*?busy_at_error.c:(\d+)", ask(core, "backtrace").stdout)
    return {function: int(line) for function, line in found}


def program_info(core):
    (info,) = (each for each in HeapState.open(core).module_infos() if each.index == 2)
    assert info.traits & Trait.LAZY
    return info


def hold_in_first_call(paused):
    os.kill(paused.worker, signal.SIGSTOP)
    paused.resume()
    paused.await_request()


@pytest.fixture
def dump(program, tmp_path):
    with PausedRun(tmp_path, "--on-error", "dump", "--dump", tmp_path / "dump", program):
        return tmp_path / "dump"


def test_a_dump_needs_no_patch_and_holds_none_of_its_spare_room(program, dump):
    core = Core(str(dump))
    info = program_info(core)
    room = range(info.stubs, info.stubs + info.stubs_size)
    assert sum(load.end - load.start for load in core.dumped if load.start in room) < 64 << 10
    lazy_patch_of(program).unlink()
    frames = own_frames(dump)
    assert (frames["main"], frames["spin"]) == (ERROR, SPINS) and "spinner" in frames


def test_each_kind_of_stub_has_its_place_in_the_program(program, dump):
    core = Core(str(dump))
    info = program_info(core)
    module = PatchedModule(core, info)

    def place(offset, **options):
        position = module.position(info.stubs + offset, **options)
        return position.original - info.bias, position.sp_offset

    entry = module.file.edits[1].address
    assert place(LAZY_STUB_SIZE) == place(2 * LAZY_STUB_SIZE, is_return=True) == (entry, 0)
    assert place(LAZY_STUB_SIZE + COLD_CALL) == (entry, RED_ZONE)
    data = lazy_patch_of(program).read_bytes()[module.file.header.file_size + 8 :]
    increments = [PatchFile(each) for each in split_increments(data)]
    checked = [each for each in increments if each.header.checked][:2]
    assert len(checked) == 2
    for increment in checked:
        header, functions = increment.header, increment.functions
        for offset in increment.rows[0].stub, header.cold_at, header.cold_at + COLD_RETURN:
            assert any(each.start <= place(offset)[0] < each.end for each in functions)
        assert place(header.cold_at + COLD_CALL)[1] == place(header.cold_at)[1] + RED_ZONE
    assert module.position(module.stubs.stop - 1).original == 0


@pytest.mark.skipif(not kernel_writes_cores(), reason="the kernel writes no core here")
def test_a_core_of_the_kernels_has_threads_in_a_copy_and_in_a_first_call(program, tmp_path):
    with PausedRun(tmp_path, program, cwd=tmp_path, preexec_fn=allow_cores) as paused:
        hold_in_first_call(paused)
        os.kill(paused.program, signal.SIGQUIT)
        paused.finish()
    (core,) = tmp_path.glob("core*")
    frames = own_frames(core)
    assert (frames["spin"], frames["latecomer"]) == (SPINS, WAITS)
    assert {"spinner", "never_patched"} <= frames.keys()
    heap = HeapState.open(opened := Core(str(core)))
    roots = root_areas(Snapshot(heap, opened, opened.regions(), ()))
    info = program_info(opened)
    for address in (
        info.patch,
        info.stubs,
        info.stubs + info.stubs_size - 1,
        heap.layout.state.start + QUEUE_AT,
    ):
        assert not any(area.start <= address < area.end for area in roots)
    room = range(info.stubs, info.stubs + info.stubs_size)
    assert sum(load.end - load.start for load in opened.dumped if load.start in room) < 64 << 10


def test_gdb_comes_and_goes(program, tmp_path):
    backtraces = "thread apply all bt"
    with PausedRun(tmp_path, program) as paused:
        hold_in_first_call(paused)
        commands = loading("gdb"), f"attach {paused.program}", "adi errors", backtraces, "detach"
        transcript = plain_gdb(program, *commands)
        os.kill(paused.worker, signal.SIGCONT)
        os.kill(paused.program, signal.SIGTERM)
        paused.finish()
    assert "FMR" in transcript.of("adi errors")
    assert f"busy_at_error.c:{WAITS}" in transcript.of(backtraces)
    assert paused.report()["exit"]["signal"] == signal.SIGTERM
