"""An error gets out of a confined process, and a run that has lost one does not end clean."""

import json
import os
import resource
import shlex
import shutil
from contextlib import closing

import pytest
from support.paths import PROGRAMS
from support.programs import run

from adidbg.abi.journal import JOURNAL_NAME, RecordType
from adidbg.abi.layout import pack, size_of
from adidbg.abi.spool import SPOOL_MAGIC, SPOOL_NAME, SpoolEntry, SpoolHeader
from adidbg.heap.records import encode_record
from adidbg.report.journal_reader import JournalReader

NOT_PERMITTED = 77
CONFINEMENTS = [
    "descriptors error",
    "descriptors error killed",
    "file-size error",
    "filter error",
    "filter error killed",
    "strict error thread-exit",
    "network chroot error",
    "network user error",
    "network file-size exec error",
    "descriptors exec error",
]


@pytest.fixture(scope="module")
def confined(build):
    return build(PROGRAMS / "confined.c")


def words_for(program, confinement):
    if run([program, *confinement.split()]).returncode == NOT_PERMITTED:
        pytest.skip("this user may not confine a process so")
    return [program, "fork", *confinement.split()]


def variables_for(adidbg, folder, program):
    lines = adidbg("env", folder, program, check=True).stdout
    return dict(word.split("=", 1) for word in shlex.split(lines))


def assert_has_the_error(result, confinement):
    assert result.returncode == 66, result.stderr
    report = json.loads(result.stdout)
    assert [(error["kind"], error["count"]) for error in report["errors"]] == [
        ("FMW", 4 if "killed" in confinement else 5)
    ]
    assert report["errors"][0]["stack"][0]["function"] == "make_error"
    assert report["warnings"] == []


@pytest.mark.parametrize("confinement", CONFINEMENTS)
def test_run(adidbg, confined, confinement):
    result = adidbg("run", "--json", "-", *words_for(confined, confinement))
    assert_has_the_error(result, confinement)


@pytest.mark.parametrize("confinement", CONFINEMENTS)
def test_env(adidbg, confined, confinement, tmp_path):
    run(words_for(confined, confinement), env=variables_for(adidbg, tmp_path, confined), check=True)
    assert_has_the_error(adidbg("report", "--json", "-", tmp_path), confinement)


def test_a_debugger_hears_of_a_confined_child(adidbg, confined):
    result = adidbg("gdb", "-batch", "-ex", "run", "--", confined, "fork", "descriptors", "error")
    assert "ERROR 1 (FMW" in result.stdout + result.stderr


def test_errors_that_find_no_room_are_counted(adidbg, confined, tmp_path):
    variables = variables_for(adidbg, tmp_path, confined)
    os.truncate(tmp_path / SPOOL_NAME, 16384)
    run([confined, "descriptors", "many-errors"], env=variables, check=True)
    result = adidbg("report", "--json", "-", tmp_path)
    report = json.loads(result.stdout)
    (warning,) = report["warnings"]
    lost = int(warning.partition(" errors could not be recorded")[0])
    assert (result.returncode, report["summary"]["total"] + lost) == (66, 64)


def test_a_run_that_lost_its_only_error_fails(adidbg, confined, tmp_path):
    variables = variables_for(adidbg, tmp_path, confined)
    os.truncate(tmp_path / SPOOL_NAME, 256)
    run([confined, "descriptors", "error"], env=variables, check=True)
    result = adidbg("report", "--json", "-", tmp_path)
    assert result.returncode == 125
    assert json.loads(result.stdout)["failure"].startswith("1 error could not be recorded")


def test_a_loss_is_counted_under_a_tiny_limit_on_file_size(adidbg, confined):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))

    adidbg("prepare", confined, check=True)
    result = adidbg("run", confined, "fork", "descriptors", "error", preexec_fn=limit)
    assert result.returncode == 125
    assert "1 error could not be recorded" in result.stderr


def test_a_program_that_only_the_effective_user_can_reach_is_not_passed_over(
    adidbg, confined, tmp_path
):
    tmp_path.chmod(0o700)
    hidden = shutil.copy(confined, tmp_path)
    result = adidbg("run", *words_for(hidden, "real-user exec error"))
    assert f"{hidden} ran unchecked" in result.stderr


def test_emptying_the_files_harms_no_running_process(adidbg, tmp_path):
    script = f": > {tmp_path}/{JOURNAL_NAME}; : > {tmp_path}/{SPOOL_NAME}; /bin/sh -c :; exit 7"
    assert (
        run(["/bin/sh", "-c", script], env=variables_for(adidbg, tmp_path, "/bin/sh")).returncode
        == 7
    )


def test_a_process_with_no_way_to_record_fails_by_itself(adidbg, confined, tmp_path):
    variables = variables_for(adidbg, tmp_path, confined)
    (tmp_path / SPOOL_NAME).unlink()
    clean = run([confined, "descriptors"], env=variables)
    assert (clean.returncode, clean.stderr) == (0, "")
    result = run([confined, "descriptors", "error"], env=variables)
    assert result.returncode == 125
    assert "no way to record it" in result.stderr


def test_a_journal_that_is_written_over_fails_the_run(adidbg, tmp_path):
    script = 'echo "this is no record of adidbg, but just some text" >> "$TMPDIR"/adidbg-*/journal'
    result = adidbg("run", "bash", "-c", script, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert result.returncode == 125
    assert "some records were lost" in result.stderr


def spooled(record, journal_end, *, kind=RecordType.EXEC, complete=True):
    return pack(SpoolEntry(size_of(SpoolEntry) + len(record), kind, journal_end, complete)) + record


def read_all(folder, journal, *entries, **header):
    (folder / JOURNAL_NAME).write_bytes(journal)
    (folder / SPOOL_NAME).write_bytes(
        pack(SpoolHeader(SPOOL_MAGIC, 0, **header)) + b"".join(entries)
    )
    with closing(JournalReader(str(folder))) as reader:
        batches = [*iter(reader.read, None), reader.finish()]
    losses = [sum(each) for each in zip(*(batch.losses for batch in batches), strict=True)]
    return [entry.pid for batch in batches for entry in batch.entries], losses


def test_spooled_records_come_in_their_places(tmp_path):
    one, two, three, four, five = (
        encode_record(RecordType.EXEC, pid, b"path") for pid in range(1, 6)
    )
    entries = spooled(one, 0), spooled(three, len(two)), spooled(five, 1 << 40)
    assert read_all(tmp_path, two + four, *entries) == ([1, 2, 3, 4, 5], [0, 0, 0])


def test_a_writer_that_was_killed_holds_nothing_up_and_its_error_is_counted(tmp_path):
    record = encode_record(RecordType.EXEC, 1, b"path")
    cut = spooled(bytes(64), 0, kind=RecordType.ERROR, complete=False)
    assert read_all(tmp_path, b"", cut, spooled(record, 0)) == ([1], [1, 0, 0])


def test_a_record_that_a_full_disk_cut_short_is_no_loss_if_it_was_spooled(tmp_path):
    record = encode_record(RecordType.EXEC, 1, b"a longer path")
    assert read_all(tmp_path, record[:40], spooled(record, 0), appended_torn=40) == ([1], [0, 0, 0])
    assert read_all(tmp_path, record[:40]) == ([], [0, 0, 40])
