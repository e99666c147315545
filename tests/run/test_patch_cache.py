"""The cache and the server, asked as the runtime asks them."""

import contextlib
import os
import shutil
import socket
import sys
import time
from pathlib import Path

import pytest
from support.programs import run

from adidbg.abi.launch import Ask, Request
from adidbg.abi.layout import pack, unpack
from adidbg.abi.patch import PatchHeader, Trait
from adidbg.config import Config
from adidbg.patch.delivery.cache import Cache, patcher_sources, patcher_version, stat_key
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.patch.file import is_sound
from adidbg.session import session
from adidbg.session.server import Server
from adidbg.session.server_process import ServerProcess
from adidbg.session.session import RunSession

VARIANT = Config().variant()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ADIDBG_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def library(build):
    return build("int get(int *p) { return p[1] + p[2]; }", "-shared", "-fPIC", "-O1")


class Client:
    def __init__(self, skipped):
        self.supply = PatchSupply(VARIANT, skipped)
        self.appended = []
        self.server = Server(self.supply, self.append, spool=-1)
        self.workers = set()

    def append(self, records):
        self.appended.append(records)
        return True

    def send(self, ask, path=None, token=None, payload=b""):
        connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        connection.connect(b"\0" + self.server.name)
        with open(path or os.devnull, "rb") as file:
            message = pack(Request(token or self.server.token, ask, 1)) + payload
            socket.send_fds(connection, [message], [file.fileno()])
        connection.setblocking(False)
        return connection

    def answer(self, connection):
        deadline = time.monotonic() + 60
        with connection:
            while time.monotonic() < deadline:
                self.server.serve(0.01)
                self.workers |= {worker.pid for worker in self.supply.busy}
                with contextlib.suppress(BlockingIOError):
                    byte, fds, _, _ = socket.recv_fds(connection, 1, 1)
                    if not fds:
                        return None if byte else "refused"
                    with open(fds[0], "rb") as file:
                        return os.pread(file.fileno(), 1 << 24, 0)
        raise TimeoutError

    def patch(self, path):
        return self.answer(self.send(Ask.PATCH, path))

    def link(self, path):
        return Path(self.supply.prefix + stat_key(os.stat(path)))


@pytest.fixture
def connect():
    with contextlib.ExitStack() as cleanup:

        def connect(skipped=()):
            client = Client(skipped)
            cleanup.callback(client.supply.close)
            cleanup.callback(client.server.close)
            return client

        yield connect


def test_requests_are_merged_and_then_cached(connect, library, cache):
    client = connect()
    first, second = client.send(Ask.PATCH, library), client.send(Ask.PATCH, library)
    patch = client.answer(first)
    assert is_sound(patch)
    assert client.answer(second) == client.patch(library) == patch
    assert len(client.workers) == 1
    assert client.link(library).read_bytes() == patch
    assert cache.stat().st_mode & 0o777 == 0o700


def test_a_copy_shares_its_patch(connect, library, tmp_path):
    client, copy = connect(), shutil.copy(library, tmp_path)
    client.patch(library), client.patch(copy)
    assert client.link(library).samefile(client.link(copy))


def test_a_damaged_entry_is_rebuilt(connect, library):
    client = connect()
    patch = client.patch(library)
    client.link(library).write_bytes(patch[:-8] + b"damaged!")
    assert client.patch(library) == patch == client.link(library).read_bytes()


def test_a_cache_that_others_can_write_is_not_used(connect, library, cache):
    cache.mkdir()
    cache.chmod(0o777)
    client = connect()
    assert is_sound(client.patch(library))
    assert (client.supply.prefix, os.listdir(cache)) == ("", [])
    assert "chmod" in str(client.supply.cache_problem)


def test_a_patch_that_cannot_be_stored_is_still_served(connect, library):
    client = connect()
    client.link(library).mkdir()
    assert is_sound(client.patch(library))
    assert is_sound(client.patch(library))
    assert len(client.workers) == 1
    assert "ADIDBG_CACHE" in str(client.supply.cache_problem)


def test_bad_requests(connect, library):
    client = connect()
    assert client.answer(client.send(Ask.APPEND, token=b"x" * 16, payload=b"no")) == "refused"
    assert client.answer(client.send(Ask.APPEND, payload=b"yes")) is None
    assert client.appended == [b"yes"]
    assert client.patch(os.devnull) is None
    assert client.patch(__file__) is None
    assert os.path.realpath(__file__) in client.supply.failures


def test_a_skip_does_not_shadow_a_later_wish(connect, library):
    client = connect(skipped=[library.name])
    assert unpack(PatchHeader, client.patch(library)).traits & Trait.SKIPPED
    assert unpack(PatchHeader, connect().patch(library)).checked


def test_the_least_recently_used_go_first_with_all_their_names(cache):
    store = Cache(str(cache), VARIANT)
    for key, used in (("a", 3), ("b", 1), ("c", 2)):
        store.store(key, bytes(100_000))
        store.link(key, f"{key}-link")
        os.utime(store.prefix + key, (used, 0))
    store.trim(250_000)
    left = sorted(name.rpartition(f"{VARIANT.name}-")[2] for name in os.listdir(store.folder))
    assert left == ["a", "a-link", "c", "c-link"]


def test_the_version_follows_every_source_of_the_patcher_and_not_its_dates(tmp_path):
    package = Path(patcher_sources()[0]).parents[1]
    shutil.copytree(package, tmp_path / "adidbg", copy_function=shutil.copy)
    show = [
        sys.executable,
        "-c",
        "from adidbg.patch.delivery.cache import *; print(patcher_version())",
    ]
    assert run(show, cwd=tmp_path).stdout.strip() == patcher_version()
    with open(tmp_path / "adidbg/patch/link.py", "a") as file:
        file.write("\n")
    assert run(show, cwd=tmp_path, check=True).stdout.strip() != patcher_version()

    script = "import sys, adidbg.patch.build, adidbg.elf.lines; print(*sys.modules)"
    loaded = run([sys.executable, "-c", script], check=True).stdout.split()
    files = {
        package.parent / f"{n.replace('.', '/')}.py" for n in loaded if n.startswith("adidbg.")
    }
    unversioned = {file.name for file in files - set(map(Path, patcher_sources())) if file.exists()}
    assert unversioned <= {"errors.py", "lean.py", "paths.py", "verbose.py"}


def test_libraries_are_started_on_before_the_loader_asks(build, library, monkeypatch):
    monkeypatch.setattr(session, "_PREFETCH_SECONDS", 0)
    user = build(
        "int get(int *); int f(int *p) { return get(p); }", "-shared", "-nostdlib", library
    )
    with contextlib.closing(RunSession(Config(quiet=True))) as served, open(user, "rb") as file:
        served.supply.request(file.fileno(), lambda patch: None)
        served.serve(0)
        assert str(library) in {worker.job.path for worker in served.supply.busy}


def test_the_service_cleans_up():
    with contextlib.closing(ServerProcess(Config())) as service:
        assert os.path.exists(service.directory)
        assert service.environment({"LD_AUDIT": "other.so"})["LD_AUDIT"].endswith(".so:other.so")
    assert not os.path.exists(service.directory)
