"""Programs whose needs the runtime must meet, and that are more than one source file."""

from support.paths import PROGRAMS

LIBRARY_WITH_TLS = """
__thread char scratch[20000] __attribute__((tls_model("initial-exec")));
char *own_scratch(void) { return scratch; }
"""

USES_LIBRARY = """
#include <stdio.h>
#include <stdlib.h>
char *own_scratch(void);
int main(int argc, char **argv)
{
    printf("%d %s %d\\n", argc, argv[argc - 1], own_scratch()[19999]);
    return ((volatile char *)malloc(1))[1];
}
"""


def test_a_library_may_have_much_static_tls(adidbg, build, tmp_path):
    program = build(USES_LIBRARY, build(LIBRARY_WITH_TLS, "-shared", "-fPIC"))
    script = tmp_path / "script"
    script.write_text(f"#!{program} option\n")
    script.chmod(0o755)
    for command, expected in (
        ([program, "last"], "2 last 0\n"),
        (["env", "-i", script, "last"], "4 last 0\n"),
    ):
        result = adidbg("run", *command)
        assert (result.stdout, result.returncode) == (expected, 66), result.stderr
        assert "ERROR 1 (ABR" in result.stderr


def test_so_may_one_in_a_program_that_is_not_checked(adidbg, build):
    program = build(USES_LIBRARY, build(LIBRARY_WITH_TLS, "-shared", "-fPIC"))
    result = adidbg("run", "--only", "true", "sh", "-c", '"$0" last; /bin/true', program)
    assert (result.stdout, result.returncode) == ("2 last 0\n", 0), result.stderr


def test_a_library_with_strictly_aligned_tls_runs_and_its_warning_has_a_cure(adidbg, build):
    library = build(
        '__attribute__((tls_model("initial-exec"))) _Alignas(128) __thread char kept;'
        "char *get(void) { return &kept; }",
        "-shared",
        "-fPIC",
    )
    main = """
        #include <stdio.h>
        char *get(void);
        int main(void) { printf("%ld\\n", (long)get() % 128); }
    """
    unchecked = adidbg("run", build(main, library))
    assert (unchecked.stdout, unchecked.returncode) == ("0\n", 125)
    cure = unchecked.stderr.split("`")[1]
    checked = adidbg("run", build(main + cure, library))
    assert (checked.stdout, checked.returncode) == ("0\n", 0), checked.stderr


def test_memory_goes_back_though_blocks_are_freed_in_any_order(adidbg, build):
    result = adidbg("run", build(PROGRAMS / "shrink.c", "-O1"))
    assert result.returncode == 0, result.stderr
    fullest, shrunk = map(int, result.stdout.split())
    assert shrunk < fullest / 2
