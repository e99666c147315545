"""A patch made from cached functions is the one that would be made from scratch."""

import contextlib
import random
import sqlite3

import pytest
from support.patches import COPIES, TRAMPOLINES

from adidbg.elf.elffile import ElfFile
from adidbg.patch.build import build_patch
from adidbg.patch.file import PatchFile
from adidbg.patch.function_cache import FunctionCache
from adidbg.patch.lazy.log import LazyState
from adidbg.patch.lazy.module import LazyModule
from adidbg.patch.lazy.start import start_lazy_patch
from adidbg.patch.text import Text

FUNCTIONS = 24
RELINKS = 5
PRELUDE = """
#ifdef __cplusplus
struct Guard { long *p; ~Guard() { p[1]++; } };
#define GUARDED(call) try { Guard it = {p}; if (n == 9) throw n; n += call; } catch (long) { --*p; }
#else
#define GUARDED(call) n += call;
#endif
__attribute__((cold, noinline)) static void rarely(long *p) { p[7] = 0; }
long table[64];
"""
# Few enough that different functions often have the same bytes, or the same but for a relocation.
STATEMENTS = (
    "n += p[{k}];",
    "p[n & 7] = table[n & 63];",
    "n += table[{k}];",
    "n += {callee}(p, n);",
    "GUARDED({callee}(p + 1, n))",
    "if (p[{k}] < 0) return {callee}(p, {k});",
    "if (p[{k}] == 1) {{ rarely(p); n = p[2] * p[n]; }}",
    "for (long i = 0; i < n; i++) p[i] += {k};",
    "p[{k}] = (long){callee};",
    "{{ volatile long local[{k} * 4 + 1]; local[n] = *p; n = local[0]; }}",
    (
        "switch (n) {{ case 0: n = *p; break; case 1: n = p[3]; case 2: p[2]++; break;"
        " case 3: p[1] = 0; case 4: return p[{k}]; case 5: rarely(p); }}"
    ),
)


class Program:
    """Source text that changes as a person's would."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        self._data = 1
        self._bodies = {f"f{number}": self._body() for number in range(FUNCTIONS)}

    def _body(self):
        statements = self._random.choices(STATEMENTS, k=self._random.randrange(4))
        callee, k = f"f{self._random.randrange(FUNCTIONS)}", self._random.randrange(3)
        return " ".join(statements).format(callee=callee, k=k)

    def edit(self):
        names = list(self._bodies)
        name, kind = self._random.choice(names), self._random.randrange(5)
        if kind == 0:
            self._bodies[name] = self._body()
        elif kind == 1:  # only its lines change
            self._bodies[name] = self._bodies[name].replace(";", ";\n")
        elif kind == 2:
            self._bodies[name] = self._bodies.pop(name)
        elif kind == 3:
            self._bodies = {f"f{len(names)}": self._body(), **self._bodies}
        else:
            self._data += 1000
            self._bodies[name] += " n++;"

    def __str__(self):
        heads = {
            name: f"__attribute__((noinline)) long {name}(long *p, long n)" for name in self._bodies
        }
        lines = [
            PRELUDE,
            f"char data[{self._data}] = {{1}};",
            *(f"{head};" for head in heads.values()),
        ]
        lines += (f"{heads[name]} {{ {body} return n; }}" for name, body in self._bodies.items())
        return "\n".join([*lines, "int main() { return f0(table, 1); }"])


@pytest.fixture
def database(tmp_path):
    return tmp_path / "functions.sqlite"


def opened(database, **options):
    return contextlib.closing(FunctionCache(str(database), "version", **options))


def entries(database):
    with contextlib.closing(sqlite3.connect(database)) as connection:
        return connection.execute("SELECT count(*) FROM entries").fetchone()[0]


def lazy_parts(path, cache):
    """The patch, and its increments if the functions are entered from the last to the first."""
    module = LazyModule(Text(ElfFile.load(str(path))), COPIES, cache)
    start = start_lazy_patch(module)
    base = PatchFile(start)
    state = LazyState(base)
    state.add(start[base.header.file_size + 8 :])
    parts = [start]
    for entry in reversed(state.entries):
        if increment := module.increment(state, entry, entry):
            state.add(increment)
            parts.append(increment)
        while cache and module.look_ahead.step():  # which must make no difference either
            pass
    return parts


def all_patches(path, cache):
    whole = [build_patch(str(path), shape, cache=cache) for shape in (COPIES, TRAMPOLINES)]
    return [*whole, *lazy_parts(path, cache)]


BUILDS = [
    (".c", "-O0"),
    (".c", "-O2"),
    (".c", "-O0 -fno-pie -no-pie"),
    (".c", "-Os -fno-pie -no-pie"),
    (".cpp", "-O2"),
    (".cpp", "-O2 -fno-pie -no-pie -fcf-protection"),
]


@pytest.mark.parametrize(("suffix", "flags"), BUILDS)
def test_relinked_programs_get_the_patches_of_a_fresh_start(build, database, suffix, flags):
    program, counts = Program(suffix + flags), []
    for _ in range(1 + RELINKS):
        path = build(str(program), *flags.split(), suffix=suffix)
        with opened(database) as cache:
            assert all_patches(path, cache) == all_patches(path, None), path
        counts.append(entries(database))
        program.edit()
    assert (counts[-1] - counts[0]) / RELINKS < counts[0] / 2


def test_programs_do_not_pay_again_for_a_static_library(build, database):
    library = build(str(Program(1)).replace("int main()", "int library()"), "-O2", "-c")
    counts = []
    for main in "return library();", "return library() + 3 * library() + library();":
        program = build(f"int library(void); int main() {{ {main} }}", library, "-O2")
        with opened(database) as cache:
            build_patch(str(program), COPIES, cache=cache)
        counts.append(entries(database))
    assert counts[0] > FUNCTIONS and counts[1] - counts[0] <= 6  # for main and its neighbours


def test_the_oldest_entries_make_room(database):
    limit, values = 1 << 20, random.Random(0)
    with opened(database, size_limit=limit) as cache:
        for number in range(5000):
            cache.add(b"%d" % number, values.randbytes(1000))
            if number % 100 == 99:
                cache.flush()
        assert cache.get(b"4999") and not cache.get(b"0")
    assert sum(file.stat().st_size for file in database.parent.iterdir()) < 1.5 * limit
    assert database.stat().st_mode & 0o077 == 0


def test_another_version_of_the_patcher_shares_nothing(database):
    with opened(database) as cache:
        cache.add(b"key", b"value")
    with contextlib.closing(FunctionCache(str(database), "other")) as other:
        assert other.get(b"key") == []


def test_a_damaged_database_changes_no_patch_and_is_replaced(build, database):
    program = str(build(str(Program(2)), "-O2"))
    wanted = build_patch(program, COPIES)
    with opened(database) as cache:
        build_patch(program, COPIES, cache=cache)
    sound, choose = database.read_bytes(), random.Random(0)
    damaged = [b"", b"text" * 2000, sound[: len(sound) // 2], sound[:4096] + bytes(len(sound))]
    for count in (1, 10, 100) * 5:
        data = bytearray(sound)
        for _ in range(count):
            data[choose.randrange(len(data))] ^= 1 << choose.randrange(8)
        damaged.append(data)
    for data in damaged:
        for file in database.parent.iterdir():
            file.unlink()
        database.write_bytes(data)
        for value in b"first", b"second":
            with opened(database) as cache:
                assert build_patch(program, COPIES, cache=cache) == wanted
                cache.add(b"key", value)
        with opened(database) as cache:
            assert b"second" in cache.get(b"key")


def test_a_database_that_another_run_has_locked_is_done_without(database):
    with opened(database) as cache:
        cache.add(b"old", b"value")
    with contextlib.closing(sqlite3.connect(database)) as other, opened(database) as cache:
        other.execute("BEGIN IMMEDIATE")
        cache.add(b"new", b"value")
        cache.flush()
        assert cache.get(b"old") == [b"value"]
