"""Mismatched sizes and alignments, overlapping copies, and bad questions to malloc."""

import pytest
from support.debuggers import checked
from support.markers import CASES
from support.paths import PROGRAMS
from support.shapes import found, generated_suppressions, stops

MISUSE = PROGRAMS / "misuse.cpp"
FLAGS = (f"-I{CASES}", "-w", "-std=c++17", "-fno-builtin", "-fsized-deallocation")
RELEASES = [
    "FMM first base", "BFM second base", "FMM array size", "FMM no alignment", "FMM an alignment",
    "FMM other alignment", "FMM counted", "FMM counted and aligned", "FMM counted and empty",
    "BFM no count",
]  # fmt: skip
COPIES = [f"OLP {name}" for name in ("memcpy", "mempcpy", "strcpy", "strncpy", "strncat", "wcscpy")]
ERRORS = [*RELEASES, *COPIES, *COPIES, "BFM interior", "BFM local", "FMR freed"]


@pytest.fixture(scope="module")
def misuse(build):
    return build(MISUSE, *FLAGS)


def test_each_is_explained_in_every_format(misuse, check, adidbg, tmp_path):
    page, sarif = tmp_path / "page.html", tmp_path / "report.sarif"
    report = check("--gen-suppressions", "--html", page, "--sarif", sarif, misuse)
    assert found(report, MISUSE) == ERRORS, report["text"]
    errors = dict(zip(ERRORS, report["errors"], strict=True))

    sized, aligned = errors["FMM first base"], errors["FMM other alignment"]
    assert (sized["access"]["size"], sized["block"]["size"]) == (4, 112)
    assert (aligned["access"]["alignment"], aligned["block"]["alignment"]) == (64, 32)
    assert errors["FMM counted"]["block"]["offset"] == 8
    copy = errors["OLP memcpy"]
    assert int(copy["access"]["source"], 16) - int(copy["access"]["address"], 16) == 4
    assert (copy["block"]["size"], errors["FMR freed"]["block"]["size"]) == (32, 90)

    negative = [each for each in report["warnings"] if "is negative" in each]
    assert [each.partition("(")[2][:2] for each in negative] == ["-8", "-3", "-5"]
    assert all("negative_sizes" in each and "called from main" in each for each in negative)

    again = adidbg("report", tmp_path / "report.json")
    for text in report["text"], again.stdout + again.stderr, page.read_text():
        assert text.count("base class with no virtual destructor") == 2
        assert "with a size of 4, but the block has 112 bytes" in text
        assert "with no alignment, but the block was allocated with an alignment of 128" in text
        assert "which only memmove allows" in text
    assert '"OLP"' in sarif.read_text()

    entries = tmp_path / "entries.supp"
    fishy = "{\nsize\nMemcheck:FishyValue\nmalloc(size)\nfun:malloc\nfun:*negative_sizes*\n}\n"
    entries.write_text(generated_suppressions(report["text"]) + fishy)
    assert "Memcheck:Overlap" in entries.read_text()
    quiet = check("--suppressions", entries, misuse)
    assert quiet["errors"] == [] and "is negative" not in quiet["text"]


def test_jemallocs_operators_are_compared_too(build, check):
    assert found(check(build(MISUSE, *FLAGS, "-ljemalloc")), MISUSE) == ERRORS


def test_a_debugger_stops_at_each(debugger, misuse):
    count = len(RELEASES) + 1
    transcript = checked(debugger, misuse, "run", *["continue"] * (count - 1))
    assert stops(transcript) == ERRORS[:count], transcript.text


def test_the_sized_frees_of_c23(build, check):
    allocator = """
        #include <stddef.h>
        static char arena[1 << 20], *next = arena, *last;
        void *malloc(size_t size) { return (next += 4096 + size / 4096 * 4096) - 4096; }
        void *aligned_alloc(size_t alignment, size_t size) { return next += 4096 + alignment; }
        void free(void *block) { last = block; }
        void free_sized(void *block, size_t size) { last = block; }
        void free_aligned_sized(void *block, size_t alignment, size_t size) { last = block; }"""
    source = """
        #include <stdlib.h>
        void free_sized(void *, size_t), free_aligned_sized(void *, size_t, size_t);
        int main(void) {
            free_sized(malloc(10), 10);
            free_sized(NULL, 1);
            free_aligned_sized(aligned_alloc(32, 64), 32, 64);
            free_sized(malloc(10), 11);
            free_aligned_sized(aligned_alloc(32, 64), 16, 64);
        }"""
    library = build(allocator, "-shared", "-fPIC")
    report = check(build(source, "-fno-builtin", str(library)))
    seen = [(e["kind"], e["access"]["routine"], e["stack"][0]["line"]) for e in report["errors"]]
    assert seen == [("FMM", "free_sized", 8), ("FMM", "free_aligned_sized", 9)], report["text"]
