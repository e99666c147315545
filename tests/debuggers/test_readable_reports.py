"""A report lands on the user's own lines, alike in a run, in both debuggers and on a core."""

import json
import re
import subprocess

import pytest
from support.debuggers import checked, line_of
from support.paths import PROGRAMS
from support.scenarios import DEBUGGERS, on_core

from adidbg.elf.short_names import bare_name, short_name
from adidbg.model import Frame

SOURCE = PROGRAMS / "reports/story.cpp"
NAME = "<b>io\x1b[2J"


def line(marker):
    return line_of(SOURCE.read_text(), marker)


def shown(text):
    """The lines of source that a text points at."""
    return [int(number) for number in re.findall(r"=> +(\d+) \|", text)]


def assert_tells_the_story(text):
    markers = "statement", "make", "erase", "start clicker", "start reaper"
    numbers = shown(text)
    assert [n for n in numbers if n in map(line, markers)] == list(map(line, markers)), text
    assert r"in thread 3 (<b>io\x1b[2J)" in text and "freed by thread 2 (reaper)" in text
    assert "thread 2 (reaper) was started by thread 1" in text
    assert re.search(r"#1-\d+ std::vector<\.\.\.>::erase\(.*\[\d+ library frames\]", text)
    assert re.search(r"ERROR 2 \(FMW.*\n  by the same statement as error 1, at \S*story.cpp", text)


@pytest.fixture(scope="module")
def program(build):
    return build(SOURCE, "-w")


def test_run_and_its_documents(adidbg, program, tmp_path):
    files = ["--json=r.json", "--html=r.html", "--sarif=r.sarif"]
    text = adidbg("run", "-q", *files, program, cwd=tmp_path).stderr
    pair = text[text.index("ERROR 1") : text.index("ERROR 3")]
    assert_tells_the_story(pair)
    widths = [len(each.replace(str(SOURCE.parent), "")) for each in pair.splitlines()]
    assert len(widths) < 40 and max(widths) < 140, pair
    assert "SUMMARY: 3 unique errors (3 total)" in text

    read, write, moved = json.loads((tmp_path / "r.json").read_text())["errors"]
    assert [(e["kind"], e["thread_name"]) for e in (read, write, moved)] == [
        ("FMR", NAME),
        ("FMW", NAME),
        ("FMW", None),
    ]
    assert len(write["block"]["freed"]) > 10 and write["block"]["moved_to"] is None
    assert {each["name"] for each in read["threads"]} == {NAME, None, "reaper"}
    block = moved["block"]
    # The other text was moved first, from the same stack.
    assert (block["moved_to"], block["moved_to_size"]) == (block["serial"] + 3, 700)
    assert (block["site"]["line"], block["caller"]["line"]) == (line("wrapper"), line("first text"))
    assert f"as realloc moved it to block #{block['moved_to']} (700 bytes)" in text

    page = (tmp_path / "r.html").read_text()
    assert page.count('class="entry"') == 2 and 'id="error-2"' in page
    assert "<b>io" not in page and "thread 2 (reaper) was started" in page
    assert "library frames]" in page and "as realloc moved it" in page
    results = json.loads((tmp_path / "r.sarif").read_text())["runs"][0]["results"]
    related = [each["physicalLocation"]["region"] for each in results[0]["relatedLocations"]]
    assert [each["startLine"] for each in related] == [line("make"), line("erase")]
    assert len(results) == 3 and "(reaper)" in results[0]["stacks"][2]["message"]["text"]

    assert adidbg("report", "-q", "r.json", cwd=tmp_path).stdout == text
    full = adidbg("report", "--full-stacks", "--alloc-fn=reap", "r.json", cwd=tmp_path).stdout
    assert "library frames" not in full and "std::default_delete<Widget>::operator()" in full


@pytest.mark.parametrize("where", [*DEBUGGERS, "core"])
def test_commands(program, where):
    commands = (
        *("adi errors 1", "adi errors --full-stacks 1", "adi check title", "adi heap --by site"),
        *("adi check --json first_text", "adi heap --json --freed --site checked"),
        f"adi heap --json --freed --by site --site story.cpp:{line('second text')}",
        "adi heap --json --size 41",
    )
    flags = ["--on-error", "continue", "--alloc-fn", "arena_*"]
    if where == "core":
        result = on_core(program, *commands, flags=flags[2:], run_flags=flags)
    else:
        result = checked(where, program, "break ready", "run", *commands, flags=flags)
    story, full, title, by_site = map(result.of, commands[:4])
    moved, freed, second, arena = map(result.json, commands[4:])
    assert_tells_the_story(story)
    assert "library frames" not in full and "library frames" in title
    assert line("erase") in shown(title) and line("start reaper") in shown(title)
    assert f"story.cpp:{line('arena')}\n" in by_site and "checked" not in by_site
    assert moved["block"]["moved_to"] == moved["block"]["serial"] + 3
    assert [each["size"] for each in freed["blocks"]] == [8, 9]
    assert freed["blocks"][1]["moved_to"] == moved["block"]["serial"] + 2
    ((group,), (block,)) = second["groups"], arena["blocks"]
    assert (group["site"]["line"], group["caller"]["line"]) == (
        line("wrapper"),
        line("second text"),
    )
    assert (block["site"]["line"], block["caller"]["line"]) == (line("wrapper"), line("arena"))


@pytest.mark.parametrize(
    "command", ["gcc -O0", "gcc -O2", "gcc -O0 -g0", "clang -O2 -g0", "clang -O2 -DLINKAGE=static"]
)
def test_wrappers_are_found_from_the_code(adidbg, build, command):
    source = PROGRAMS / "reports/wrappers.c"
    compiler, *flags = command.split()
    result = adidbg("run", "--leaks", "--json=-", build(source, *flags, compiler=compiler))
    found = {
        str(leak["bytes"]): next(f["function"] for f in leak["allocated"] if not f["wrapper"])
        for leak in json.loads(result.stdout)["leaks"]
    }
    assert found == dict(re.findall(r"// (\d+) (\w+)", source.read_text()))


@pytest.mark.parametrize("command", ["g++ -O0", "g++ -O2", "clang++ -O2"])
def test_a_free_is_shown_where_the_user_asked_for_it(adidbg, build, command):
    source = PROGRAMS / "reports/destructors.cpp"
    compiler, level = command.split()
    text = adidbg("run", build(source, level, compiler=compiler)).stderr
    frees = [shown(each)[0] for each in text.split("  freed by")[1:]]
    assert frees == [line_of(source.read_text(), f"free {n}") for n in range(1, 5)], text


def test_googletest(adidbg, build):
    source = """#include <gtest/gtest.h>
        TEST(Heap, Stale) {
            int *p = new int(0);
            delete p;
            EXPECT_EQ(*p, 0);
        }
        TEST(Heap, Fine) {}"""
    # As in a project that has its own copy of the framework.
    flags = "-lgtest", "-lgtest_main", "-fdebug-prefix-map=/usr/include/gtest=/x/include/gtest"
    text = adidbg("run", build(source, *flags, suffix=".cpp"), stderr=subprocess.STDOUT).stdout
    report = text.partition("RUN      ] Heap.Stale\n")[2].partition("[       OK ] Heap.Stale")[0]
    assert shown(report) == [5, 3, 4] and len(report.splitlines()) < 24, text
    assert report.count("testing::UnitTest::Run()  [") == 3 and "gtest.h" not in report


def test_rust(adidbg, build):
    source = """fn main() {
        let bytes = vec![1u8; 32];
        let slice = unsafe { std::slice::from_raw_parts(bytes.as_ptr(), 32) };
        drop(bytes);
        println!("{}", slice.to_vec().len());
    }"""
    text = adidbg("run", build(source, suffix=".rs", compiler="rustc")).stderr
    assert shown(text) == [5, 2, 4] and text.count("library frames]") == 3, text
    assert "lang_start" not in text


@pytest.mark.parametrize(
    "function, file, symbol, is_system",
    [
        ("core::mem::drop", "/rustc/0123abcd/library/core/src/mem/mod.rs", None, True),
        ("std::rt::lang_start", "/usr/src/rustc-1.63.0/library/std/src/rt.rs", None, True),
        ("core::ptr::read", None, "_ZN4core3ptr4read17h0123456789abcdefE", True),
        ("core::start()", None, "_ZN4core5startEv", False),
        ("app::main", "/home/me/library/core/src/main.rs", None, False),
        ("void std::swap<int>(int&, int&)", None, "_ZSt4swapIiEvRT_S1_", True),
        ("std::move<int&>", "/opt/gcc/include/c++/14/bits/move.h", None, True),
        ("Widget::draw()", "/home/me/include/widgets/c++/widget.h", None, False),
        ("start", "library/core/src/start.c", None, False),
    ],
)
def test_standard_libraries_are_system_code(function, file, symbol, is_system):
    assert Frame(function, file, 1, "/home/me/app", 0, symbol=symbol).is_system == is_system


@pytest.mark.parametrize(
    "file, symbol, folds",
    [
        ("third_party/catch.hpp", None, True),
        ("/b/_deps/catch2-src/src/catch2/internal/catch_run_context.cpp", None, True),
        ("doctest.h", None, True),
        ("/opt/boost_1_74/boost/test/impl/framework.ipp", None, True),
        (None, "_ZN5Catch7Session3runEv", True),
        (None, "_ZN5boost9unit_test9framework3runEmb", True),
        ("/home/me/tests/catch2/test_parser.cpp", None, False),
        ("/home/me/try_catch.hpp", None, False),
        ("/home/me/boost/test/test_parser.cpp", None, False),
        ("/home/me/printers.cpp", "_ZN5Catch11StringMakerI5PointvE7convertERKS1_", False),
    ],
)
def test_frameworks_fold_and_their_users_do_not(file, symbol, folds):
    frame = Frame("f", file, 1, "/home/me/app", 0, symbol=symbol)
    assert frame.is_library == folds and not frame.is_system


def test_short_names():
    text = "std::__cxx11::basic_string<char, std::char_traits<char>, std::allocator<char> >"
    table = f"std::map<{text}, std::vector<int, std::allocator<int> >, std::less<{text} > >"
    assert short_name(f"add({text} const&)") == "add(std::string const&)"
    assert short_name(f"{table}::operator[](int)") == "std::map<...>::operator[](int)"
    assert short_name(f"bool operator< <{table} >(A, B)") == "operator< <std::map<...>>(A, B)"
    assert short_name("<Vec<T> as Drop>::drop") == "<Vec<T> as Drop>::drop"
    assert short_name(f"decltype ({{parm#1}}) get<{table} >(A)") == "get<std::map<...>>(A)"
    assert len(short_name("f<" * 500)) <= 120
    assert bare_name(f"void* pool::get<{table} >(unsigned long) const") == "pool::get"
