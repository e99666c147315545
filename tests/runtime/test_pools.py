"""Custom allocators that use adi.h."""

import pytest
from support.paths import TESTS
from support.programs import run
from support.shapes import POOLS, found

EXAMPLES = TESTS.parent / "examples"

EXERCISED = ["ABW overflow", "FMR late read", "DFM double free", "BFM interior free"]


@pytest.mark.parametrize(
    ("name", "late"), [("pool_freelist", "FMW"), ("pool_arena", "FMR"), ("pool_fixed", "FMR")]
)
def test_an_example_has_its_two_bugs_until_fixed(name, late, build, include, check):
    source = EXAMPLES / f"{name}.c"
    report = check(build(source, include))
    assert found(report, source) == ["ABW overflow", f"{late} use after free"]
    assert report["errors"][1]["block"]["freed"][0]["file"] == str(source)

    fixed = build(source, include, "-DFIXED", "-O2", "-no-pie", "-Wall", "-Wextra", "-Werror")
    report = check(fixed)
    assert (report["errors"], report["stdout"]) == ([], run([fixed], check=True).stdout)


@pytest.mark.parametrize(
    ("suffix", "flags"),
    [
        (".c", ["-std=c89", "-static"]),
        (".cpp", ["-std=c++98", "-O2"]),
        (".c", ["-DADI_DISABLE"]),
    ],
)
def test_the_header_changes_nothing_outside_adidbg(suffix, flags, build, include):
    source = """
        #include <discoverADI_API.h>
        #include <unistd.h>
        int main(void) {
            static char p[64];
            int same = adi_mark_malloc(p, 8) == p && adi_unversion(p) == p && adi_version(p) == p;
            adi_protect(p);
            same &= adi_memset(p, 1, 8, 3) == p && p[7] == 1 && adi_get_version(p) == 0;
            adi_unprotect(p);
            adi_mark_free(p, 8);
            return !(same && adi_clear_version(p, 8) == p);
        }"""
    strict = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]
    run([build(source, include, *flags, *strict, suffix=suffix)], check=True)


@pytest.mark.parametrize(
    ("scene", "errors"),
    [
        ("in_static", EXERCISED),
        ("in_mapping", EXERCISED),
        ("in_small_block", EXERCISED),
        ("in_large_block", EXERCISED),
        ("in_break", EXERCISED),
        ("where_the_heap_is", EXERCISED),
        ("in_segment", EXERCISED),
        ("ends_with_outer", ["FMW outlived"]),
        ("nested", ["ABW inner overflow"]),
        ("reset_without_free", ["FMW superseded"]),
        ("solaris", ["ABW other version"]),
        ("mapping_calls", ["FMW unmapped"]),
        ("churn", []),
        ("threads", []),
    ],
)
def test_pool(scene, errors, pools, check):
    report = check(pools, scene)
    assert found(report, POOLS) == errors, report["text"]
    assert "warning" not in report["text"]


def test_pools_keep_blocks_from_being_leaks(pools, check):
    assert [leak["bytes"] for leak in check("--leaks", pools, "reachable")["leaks"]] == [55]


def test_a_pool_that_cannot_be_tagged_says_so_and_has_its_frees_checked(pools, check):
    report = check(pools, "on_stack")
    assert found(report, POOLS) == ["DFM untagged double free"]
    assert "it is on a stack" in report["text"]


def test_stepping_begins_at_a_pools_first_block(build, include, check):
    source = EXAMPLES / "pool_freelist.c"
    report = check("--engine", "step", build(source, include, "-Wl,-z,now"))
    assert found(report, source) == ["ABW overflow", "FMW use after free"]


def test_a_pool_does_not_change_how_pages_of_small_blocks_move(build, include, check):
    source = f"""
        #include "{TESTS / "cases/clean/pages_inside_small_block.c"}"
        #include <adi.h>
        static char pool[64];
        __attribute__((constructor)) static void start_pool(void) {{ adi_mark_malloc(pool, 8); }}
    """
    program = build(source, include, "-D_GNU_SOURCE", f"-I{TESTS / 'cases'}")
    report = check(program)
    assert (report["errors"], report["stdout"]) == ([], run([program], check=True).stdout)


@pytest.mark.parametrize("release", ["free(block)", "(void)!realloc(block, 9)", "delete block"])
def test_a_live_block_given_to_the_library_is_a_bad_free(release, build, include, check):
    source = f"""
        #include <adi.h>
        #include <stdlib.h>
        int main() {{
            char *block = (char *)adi_mark_malloc((char *)malloc(512) + 32, 20);
            {release};
        }}"""
    report = check(build(source, include, suffix=".cpp"))
    assert "which came from a pool" in report["text"]
    (error,) = report["errors"]
    assert (error["kind"], error["block"]["size"]) == ("BFM", 20)
