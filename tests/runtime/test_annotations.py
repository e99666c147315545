"""Programs that are annotated for Valgrind or LeakSanitizer."""

import json

import pytest
from support.debuggers import checked
from support.markers import CASES
from support.paths import PROGRAMS
from support.shapes import found, generated_suppressions, stops

REQUESTS = PROGRAMS / "client_requests.c"
BLOCKS = [
    "ABW overflow", "ABW long copy", "FMR late read", "DFM freed twice", "BFM interior free",
]  # fmt: skip
OTHERS = [
    "FMW trimmed", "FMR destroyed", "DFM freed with its chunk", "ABR spare capacity", "ABR asked",
    "ABR other thread", "ABR heard again",
]  # fmt: skip


@pytest.fixture(scope="module")
def requests(build):
    return build(REQUESTS, f"-I{CASES}", "-w", "-O2", "-pthread")


def test_blocks_are_checked_in_any_memory(requests, check):
    report = check(requests, "anywhere")
    assert found(report, REQUESTS) == 4 * BLOCKS, report["text"]
    assert report["stdout"] == "running: 1\n"
    overflow, _, late, twice, interior = (error["block"] for error in report["errors"][-5:])
    assert (overflow["size"], overflow["offset"], overflow["pool"]) == (10, 10, True)
    assert (late["size"], late["offset"]) == (200, 70)
    assert late["allocated"][0]["line"] < late["freed"][0]["line"]
    assert (twice["serial"], interior["serial"]) == (late["serial"], overflow["serial"])


def test_the_other_requests_and_their_reports(requests, check, adidbg, tmp_path):
    report = check("--gen-suppressions", requests, "others")
    assert found(report, REQUESTS) == OTHERS, report["text"]
    spare = report["errors"][OTHERS.index("ABR spare capacity")]
    assert (spare["block"]["size"], spare["marked"][0]["function"]) == (256, "grow")
    assert "accesses there are not checked, as on a stack" in report["text"]

    page = tmp_path / "page.html"
    again = adidbg("report", "--html", page, tmp_path / "report.json")
    for text in report["text"], again.stdout + again.stderr, page.read_text():
        assert "had marked the memory as inaccessible" in text

    entries = tmp_path / "entries.supp"
    entries.write_text(generated_suppressions(report["text"]))
    assert "Memcheck:User" in entries.read_text()
    assert check("--suppressions", entries, requests, "others")["errors"] == []


def test_requests_say_what_is_written(build, check):
    source = """
        #include <stdlib.h>
        #include <valgrind/memcheck.h>
        int main(void) {
            char *p = malloc(256);
            VALGRIND_CREATE_MEMPOOL(p, 0, 1);
            VALGRIND_MEMPOOL_ALLOC(p, p, 32);
            VALGRIND_MALLOCLIKE_BLOCK(p + 32, 32, 0, 1);
            VALGRIND_MAKE_MEM_DEFINED(p + 64, 32);
            VALGRIND_CHECK_MEM_IS_DEFINED(p, 96);
            return VALGRIND_CHECK_MEM_IS_DEFINED(p, 128) != (long)(p + 96);
        }"""
    (error,) = check("--uninit", build(source))["errors"]
    assert (error["kind"], error["block"]["offset"], error["stack"][0]["line"]) == ("UMR", 96, 11)


def test_an_option_turns_the_requests_off(requests, check):
    report = check("--no-annotations", requests, "anywhere")
    assert (report["errors"], report["stdout"]) == ([], "running: 0\n")


def test_a_skipped_module_still_opens_what_another_has_closed(build, check):
    header = "#include <valgrind/memcheck.h>\n"
    opener = "void reopen(char *p) { VALGRIND_MAKE_MEM_DEFINED(p, 8); }"
    library = build(header + opener, "-shared", "-fPIC")
    user = """
        #include <stdlib.h>
        void reopen(char *);
        int main(void) {
            volatile char *p = malloc(16);
            VALGRIND_MAKE_MEM_NOACCESS(p, 16);
            reopen((char *)p);
            p[7] = p[8] = 0;
        }"""
    report = check("--skip-module", library, build(header + user, str(library)))
    assert [error["block"]["offset"] for error in report["errors"]] == [8], report["text"]


def test_a_debugger_stops_at_each(debugger, build):
    program = build(REQUESTS, f"-I{CASES}", "-w", "-pthread")
    commands = ["run", "adi check", "adi check --size 11 first", "adi check --size 10 first"]
    commands += ["continue"] * (len(BLOCKS) - 1)
    transcript = checked(debugger, program, *commands, args=["blocks"])
    assert stops(transcript) == BLOCKS, transcript.text
    assert "the shadow agrees with every block" in transcript.text
    assert transcript.text.count("but the program has marked") == 1


def test_rerun_goes_to_the_requests_of_a_custom_block(debugger, build):
    source = """
        #include <pthread.h>
        #include <stdlib.h>
        #include <valgrind/memcheck.h>
        static void *work(void *arena) {
            char *bytes = arena;
            for (int made = 0; made < 4; made++)
                VALGRIND_MALLOCLIKE_BLOCK(bytes + 32 * made, 16, 0, 0);
            for (int freed = 3; freed >= 0; freed--)
                VALGRIND_FREELIKE_BLOCK(bytes + 32 * freed, 0);
            return (void *)(long)bytes[64];
        }
        int main(void) {
            pthread_t thread;
            pthread_create(&thread, 0, work, malloc(256));
            return pthread_join(thread, 0);
        }"""
    commands = ["run", "adi rerun free", "print freed", "adi rerun alloc", "print made"]
    transcript = checked(debugger, build(source, "-pthread"), *commands)
    assert "diverged" not in transcript.text
    for command in "print freed", "print made":
        assert transcript.of(command).split()[-1] == "2", transcript.text


def test_glib_gives_its_nodes_back_to_malloc(build, check):
    source = """
        struct list { void *data; struct list *next, *previous; };
        struct list *g_list_prepend(struct list *, void *);
        void g_list_free(struct list *), g_object_unref(void *), *g_object_new(long, char *, ...);
        long g_signal_group_get_type(void);
        int main(void) {
            for (int i = 0; i < 100; i++)
                g_object_unref(g_object_new(g_signal_group_get_type(), 0));
            struct list *list = g_list_prepend(0, "first");
            g_list_free(list);
            return list->previous != 0;
        }"""
    report = check(build(source, "-l:libglib-2.0.so.0", "-l:libgobject-2.0.so.0"))
    assert [(error["kind"], error["block"]["offset"]) for error in report["errors"]] == [
        ("FMR", 16)
    ]


@pytest.mark.parametrize("flags", ["-O0", "-O2 -Wl,-z,now"])
def test_blocks_that_are_declared_to_lsan_are_no_leaks(flags, build, adidbg, tmp_path):
    program = build(PROGRAMS / "lsan_interface.c", f"-I{CASES}", "-w", "-pthread", *flags.split())
    result = adidbg("run", "--leaks", "--json", tmp_path / "report.json", program)
    assert result.stdout == "0, then 36 in 3, 1\n", result.stderr
    leaks = json.loads((tmp_path / "report.json").read_text())["leaks"]
    assert sorted(leak["bytes"] for leak in leaks) == [11, 12, 13]
    assert adidbg("run", "--no-annotations", program).stdout == "no interface\n"


def test_lsan_suppressions_match_any_part_of_any_frames_names(build, adidbg, tmp_path):
    program = build(PROGRAMS / "lsan_interface.c", f"-I{CASES}", "-w", "-pthread")
    report, entries = tmp_path / "report.json", tmp_path / "lsan.supp"
    adidbg("run", "--leaks", "--json", report, program)

    def left(text):
        entries.write_bytes(text.encode())
        result = adidbg("report", "--suppressions", entries, "--json", "-", report)
        return sorted(leak["bytes"] for leak in json.loads(result.stdout)["leaks"])

    assert left("\ufeff# the worker's\r\n\r\nleak:king_wor\r\nleak:^ose\r\nleak:los$\r\n") == [12]
    assert left("leak:lsan_*face.c$") == []
    entries.write_text("leak:\n")
    assert "line 1: expected part of" in adidbg("report", "--suppressions", entries, report).stderr
