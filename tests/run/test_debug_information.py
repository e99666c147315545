"""Debug information that is kept elsewhere: in a directory, a `.dwp` file or a server."""

import os
import shlex
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
from support.cores import ask
from support.debuggers import checked
from support.paths import PROGRAMS
from support.programs import TIMEOUT_SECONDS, run

from adidbg.elf.sections import Sections

SOURCE = """#include <stdlib.h>
static inline __attribute__((always_inline)) void poke(volatile char *p) { p[8] = 1; }
int main(void) { char *volatile p = malloc(8); poke(p); }
"""
VALGRIND = Path(sys.executable).with_name("adidbg-valgrind")
FRAMES = "#0 poke ", "program.c:2 (inlined)", "#1 main "


def is_named(text):
    return all(each in text for each in FRAMES)


@pytest.fixture
def stripped(build, tmp_path):
    """The program, and a directory with its debug file."""
    program, directory = build(SOURCE), tmp_path / "debug files"
    digits = Sections(str(program)).build_id.hex()
    debug = directory / ".build-id" / digits[:2] / f"{digits[2:]}.debug"
    debug.parent.mkdir(parents=True)
    run(["objcopy", "--only-keep-debug", program, debug], check=True)
    run(["strip", program], check=True)
    return program, directory


@pytest.mark.parametrize("command", ["gcc -gdwarf-4", "gcc -gdwarf-5", "clang -gdwarf-5"])
def test_dwp_file(adidbg, build, tmp_path, command):
    compiler, version = command.split()
    other = tmp_path / "other.c"  # so that the program's unit is not the package's first
    other.write_text("int other(int n) { return 3 * n; }")
    (tmp_path / "program.c").write_text(SOURCE)
    flags = "-g", version, "-gsplit-dwarf", "-O1"
    run([compiler, *flags, "-c", "other.c", "program.c"], cwd=tmp_path, check=True)
    program = build(tmp_path / "other.o", tmp_path / "program.o")
    package = program.with_suffix(".dwp")
    run(["llvm-dwp", "other.dwo", "program.dwo", "-o", package], cwd=tmp_path, check=True)
    for each in tmp_path.glob("*.dwo"):
        each.unlink()
    assert is_named(adidbg("run", program).stderr)
    package = package.rename(tmp_path / package.name)
    assert is_named(adidbg("run", "--debug-dir", tmp_path, program).stderr)
    package.write_bytes(package.read_bytes().replace(b"\0\0\0", b"\0\0\xff", 40))
    assert "#0 main " in adidbg("run", "--debug-dir", tmp_path, program).stderr


def test_debug_dir_on_each_verb(adidbg, stripped, tmp_path):
    program, directory = stripped
    option = "--debug-dir", str(directory)
    assert "#0 ?? " in adidbg("run", program).stderr
    assert is_named(adidbg("run", *option, "--dump", tmp_path / "core", program).stderr)
    assert is_named(ask(tmp_path / "core", "errors 1", flags=option).stdout)
    variables = shlex.split(adidbg("env", tmp_path / "records", program, check=True).stdout)
    run(["env", *variables, program])
    assert is_named(adidbg("report", *option, tmp_path / "records").stdout)
    for debugger in ("gdb", "lldb"):
        session = checked(debugger, program, "run", "adi check #1", flags=option)
        assert is_named(session.of("run")) and "program.c:3" in session.of("adi check #1")
    for debugger, setting in (
        ("gdb", f"set debug-file-directory {directory}"),
        ("lldb", f'settings set target.debug-file-search-paths "{directory}"'),
    ):
        assert is_named(checked(debugger, program, setting, "run").of("run"))
    opened = adidbg("run", *option, "--on-error", "gdb", program, input="adi errors 1\ncontinue\n")
    assert is_named(opened.stdout)
    assert is_named(run([VALGRIND, f"--extra-debuginfo-path={directory}", program]).stderr)
    refused = adidbg("run", "--debug-dir", tmp_path / "nowhere", program)
    assert refused.returncode == 125 and "nowhere is not a directory" in refused.stderr


def test_debuginfod(adidbg, build, stripped, tmp_path):
    program, directory = stripped
    shim = build(PROGRAMS / "reports/loopback_only.c", "-shared", "-fPIC")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    command = ["debuginfod", "-F", "-p", str(port), "-d", tmp_path / "index", "-c1", directory]
    environment = {"PATH": os.environ["PATH"], "DEBUGINFOD_CACHE_PATH": str(tmp_path / "unused")}
    client = os.environ | {"DEBUGINFOD_CACHE_PATH": str(tmp_path / "cache"), "no_proxy": "*"}
    source = f"{url}/buildid/{Sections(str(program)).build_id.hex()}/source{program}.c"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(
        ["setpriv", "--pdeathsig", "KILL", *command],
        env=environment | {"LD_PRELOAD": str(shim)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as server:
        try:
            deadline = time.monotonic() + TIMEOUT_SECONDS
            while server.poll() is None and time.monotonic() < deadline:
                with suppress(OSError), opener.open(source):
                    break
                time.sleep(0.05)
            assert "#0 ?? " in adidbg("run", program, env=client).stderr
            assert not (tmp_path / "cache").exists()
            client["DEBUGINFOD_URLS"] = url
            assert "#0 ?? " in run([VALGRIND, "--enable-debuginfod=no", program], env=client).stderr
            assert is_named(adidbg("run", program, env=client).stderr)
            run(["debuginfod-find", "source", program, f"{program}.c"], env=client, check=True)
        finally:
            server.kill()
    # The client's cache has the source, which the server could read only from the same place.
    program.with_suffix(".c").unlink()
    assert "=> 2 | static inline" in adidbg("run", program, env=client).stderr
    unreachable = adidbg("run", build(SOURCE, "-s", "-O1"), env=client)
    assert unreachable.returncode == 66 and "#0 ?? " in unreachable.stderr
    (tmp_path / "libdebuginfod.so.1").touch()  # hides the real one
    no_client = adidbg("run", program, env=client | {"LD_LIBRARY_PATH": str(tmp_path)})
    assert "nothing was fetched; install libdebuginfod" in no_client.stderr


def test_a_debuginfod_that_never_answers_is_asked_once(adidbg, build, tmp_path):
    source = SOURCE.replace("poke(p);", "poke(p); strdup(p + 9);")
    program = build(f"#include <string.h>\n{source}", "-s", "-fno-builtin")
    with socket.create_server(("127.0.0.1", 0)) as server:
        client = os.environ | {
            "DEBUGINFOD_URLS": f"http://127.0.0.1:{server.getsockname()[1]}",
            "DEBUGINFOD_CACHE_PATH": str(tmp_path / "cache"),
            "DEBUGINFOD_TIMEOUT": "1",
            "no_proxy": "*",
        }
        result = adidbg("run", program, env=client)
        server.accept()[0].close()
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert result.returncode == 66 and "did not answer in time" in result.stderr
