"""`adi catch` and `adi rerun`: stopping where an error has its cause."""

import json

from support.debuggers import checked, line_of, source_of

from adidbg.paths import include_directory

DRIFTING = source_of("drifting.c")
MOMENTS = source_of("dangling_moments.c")


def mode(letter):
    return f"python _ = __import__('pathlib').Path('mode').write_text('{letter}')"


def last_json(output):
    return json.loads(output.splitlines()[-1])


def test_rerun_finds_the_same_block_or_none(debugger, build):
    free, alloc, as_json = "adi rerun free", "adi rerun alloc", "adi rerun --json alloc"
    session = checked(
        debugger,
        build(DRIFTING, "-w"),
        *(free, "break mode", "run", "continue", "continue"),
        *(mode("d"), free, "print i", alloc, "print i"),
        *(mode("f"), as_json, mode("e"), free, mode("s"), alloc),
    )
    assert "there has been no error" in session.of(free)
    for output in (session.of(free, 1), session.of(alloc)):
        assert "the run has diverged: block #708 is #709 now" in output
        assert "Passed 1 error" in output and "ERROR" not in output
    assert session.line(free, 1) in (line_of(DRIFTING, "freed"), line_of(DRIFTING, "freed") - 2)
    assert session.line(alloc) == line_of(DRIFTING, "allocated")
    assert session.value("print i") == session.value("print i", 1) == "6"

    answer = last_json(session.of(as_json))
    assert (answer["arrived"], answer["diverged"]) == (False, True)
    assert "fewer than 7 blocks have come from its stack" in answer["note"]
    assert "the block in its place has 24 bytes, not 16" in session.of(alloc, 1)
    assert "the block in its place is freed at main" in session.of(free, 2)
    for output in (session.of(as_json), session.of(alloc, 1), session.of(free, 2)):
        assert "Caught" not in output


def test_rerun_counts_by_a_run_once_the_heap_has_forgotten(debugger, build):
    forgetful = ["--history", "1", "--quarantine", "0"]
    session = checked(
        debugger,
        build(DRIFTING, "-w"),
        *("run", "continue", "adi rerun alloc jobs[3]", mode("d"), "adi rerun alloc", "print i"),
        flags=forgetful,
    )
    assert "will be counted from the next `run`" in session.of("adi rerun alloc jobs[3]")
    assert "Running to the error once more" in session.of("adi rerun alloc")
    assert session.value("print i") == "6"


def test_rerun_in_a_child(debugger, build):
    source = """
    #include <stdlib.h>
    #include <sys/wait.h>
    #include <unistd.h>
    int main(int argc, char **argv)
    {
        if (argc < 2 || fork())
            return wait(NULL) < 0;
        int *block = malloc(8);
        free(block); // freed
        return *block;
    }
    """
    rerun = "adi rerun free"
    session = checked(
        debugger,
        build(source, "-w"),
        "run child",
        rerun,
        "set follow-fork-mode child",
        rerun,
        rerun,
    )
    assert "in a child process" in session.of(rerun) and "diverged" not in session.text
    assert "Caught the free" in session.of(rerun, 1)
    assert session.line(rerun, 1) == session.line(rerun, 2) == line_of(source, "freed")


def test_catch_follows_its_block_into_the_next_run(debugger, build):
    session = checked(
        debugger,
        build(DRIFTING, "-w"),
        *(f"break {line_of(DRIFTING, 'used')}", "run", "adi catch alloc jobs[6]", "delete"),
        *(mode("d"), "run", "print i", mode("f"), "run"),
        *("adi catch --delete", mode("-"), f"break {line_of(DRIFTING, 'used')}", "run"),
        *("adi catch free jobs[6]", mode("e"), "run"),
        flags=["--on-error", "continue"],
    )
    assert "has been allocated already" in session.of("adi catch alloc jobs[6]")
    assert "the run has diverged: block #708 is now 16 bytes from main" in session.of("run", 1)
    assert "Caught the allocation of block #709" in session.of("run", 1)
    assert session.value("print i") == "6"
    assert "allocation of block #708 is not caught" in session.of("run", 2)
    assert "Caught" not in session.of("run", 2)
    assert "may not be block #708: the block in its place is freed at main" in session.of("run", 4)


def test_catch_stale_stops_at_each_way_to_dangle(debugger, build):
    def line(marker):
        return line_of(MOMENTS, marker)

    field = "adi catch stale table->name"
    session = checked(
        debugger,
        build(MOMENTS, "-pthread", f"-I{include_directory()}"),
        *("adi catch stale first", "adi catch stale cached", f"break {line('ready')}", "run"),
        *(field, "adi catch stale thread + 1", "adi catch stale *table", "delete"),
        *(
            "continue",
            "bt",
            "adi check",
            "continue",
            f"break {line('has a local')}",
            "continue",
            "bt",
        ),
        *("continue", "adi catch stale local", "delete", "continue", "bt", "continue", "bt"),
        *("adi catch --json", "adi catch --delete stale cached", "run", "continue"),
    )
    assert "`first` is no global" in session.of("adi catch stale first")
    assert "is not a pointer: it has 16 bytes" in session.of("adi catch stale *table")
    assert "Will stop" not in session.of("adi catch stale thread + 1")
    for name in ("cached", "table->name"):
        assert f"Caught {name} as it starts to dangle: its block #3" in session.of("continue")
    assert session.frames()[0][0] == "release"
    assert "cached" in session.of("adi check") and " of ?? " not in session.of("adi check")
    for output in (session.of("continue", 1), session.of("continue", 6)):
        assert "it is given a pointer to the freed block #2" in output
        assert f"program.c:{line('stored')}\n  freed at main" in output
    assert "its block #4" in session.of("continue", 2)
    assert "is moved by realloc" in session.of("continue", 2)
    assert session.frames(1) == [("main", line("moved"))]
    assert "Caught local as it starts" in session.of("continue", 4)
    assert session.frames(2)[0][0] == "short_lived"
    assert "`local` is no longer watched" in session.of("continue", 5)
    assert session.frames(3)[-1] == ("main", line("pool emptied"))
    assert session.json("adi catch --json")["stale"] == ["cached", "table->name"]
    assert "Caught table->name" in session.of("run", 1)
    assert "Caught cached" not in session.of("run", 1)


def test_catch_stale_knows_whether_a_local_still_exists(debugger, build):
    source = source_of("ending_locals.c")
    session = checked(
        debugger,
        build(source, "-w", "-pthread"),
        *("break mark", "run", *["up", "adi catch stale local", "continue"] * 4, "continue"),
    )
    stops = [session.of("continue", number) for number in range(5)]
    assert "no longer watched: it has gone out of scope" in stops[0]
    assert all("no longer watched: its function has returned" in each for each in stops[1:3])
    assert not any("Caught" in each for each in stops[:3])
    assert "Caught local as it starts" in stops[3] and "// in another thread" in stops[3]
    assert f"program.c:{line_of(source, 'stored')}\n  freed at frees_far_below" in stops[4]


def test_catch_by_site_and_size(debugger, build):
    site = f"program.c:{line_of(MOMENTS, 'three')}"
    session = checked(
        debugger,
        build(MOMENTS, "-pthread", f"-I{include_directory()}"),
        *("adi catch alloc", "adi catch alloc --size x", "adi catch free --size 5 '#1'"),
        *(f"adi catch alloc --site {site} --size 17..", "adi catch --size 17 free"),
        *("adi catch alloc --site from_* --size 42", "adi catch free --json --site from_pool"),
        *("run", *["continue"] * 6),
    )
    assert "`adi catch` takes" in session.of("adi catch alloc")
    assert "`adi catch` takes" in session.of("adi catch free --size 5 '#1'")
    assert "--size needs a number" in session.of("adi catch alloc --size x")
    filters = session.json("adi catch free --json --site from_pool")["filters"]
    assert filters[1] == {"event": "free", "site": None, "size": "17"} and len(filters) == 4
    stops = session.outputs[-7:]
    assert "allocation of block #3, of size 17" in stops[0]
    assert "allocation of block #4, of size 18" in stops[1]
    assert "free of block #3" in stops[2]
    assert "of size 42" in stops[3] and "// pool allocation" in stops[3]
    assert "// pool free" in stops[4]
    assert "// pool emptied" in stops[5]
    assert "Caught" not in stops[6] and session.exited_normally


def test_a_free_through_a_virtual_destructor_is_caught_at_the_users_line(debugger, build):
    source = """#include <memory>
    struct Widget { virtual ~Widget() {} int clicks; };
    int main() {
        std::unique_ptr<Widget> owner(new Widget);
        Widget *seen = owner.get();
        owner.reset(); // freed
        return seen->clicks;
    }"""
    session = checked(debugger, build(source, suffix=".cpp"), "run", "adi rerun free")
    assert session.line("adi rerun free") == line_of(source, "freed")
