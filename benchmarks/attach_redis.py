"""Attaches to and detaches from a Redis server under load, and says whether anything noticed.

    .venv/bin/python benchmarks/attach_redis.py [ROUNDS]

Needs Debian's redis-tools, whose redis-check-rdb is the server under another name. The server
listens only on a Unix socket in a temporary folder.
"""

import contextlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

SECONDS_IN_EACH_STATE = 0.5
TIMEOUT_SECONDS = 120


@contextlib.contextmanager
def running(command: list[str], log: Path) -> Iterator["subprocess.Popen[bytes]"]:
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output) as child:
        try:
            yield child
        finally:
            child.kill()


def adidbg(*arguments: str) -> float:
    began = time.monotonic()
    command = [sys.executable, "-m", "adidbg", *arguments]
    subprocess.run(command, check=True, timeout=TIMEOUT_SECONDS)
    return time.monotonic() - began


def measure(rounds: int, folder: Path) -> bool:
    socket, report = str(folder / "socket"), folder / "report.json"

    def redis(*words: str) -> str:
        command = ["redis-cli", "-s", socket, *words]
        return subprocess.check_output(command, text=True, timeout=TIMEOUT_SECONDS)

    program = folder / "redis-server"
    program.symlink_to(shutil.which("redis-check-rdb") or sys.exit("install redis-tools"))
    serve = [str(program), "--port", "0", "--unixsocket", socket, "--dir", str(folder)]
    load = ["redis-benchmark", "-s", socket, "-l", "-q", "-n", "3000", "-r", "10000", "-c", "20"]
    with running([*serve, "--save", ""], folder / "server.log") as server:
        while not os.path.exists(socket) and server.poll() is None:
            time.sleep(0.05)
        with running(load, folder / "load.log") as client:  # it ends at any failed request
            times, errors, blocks = [], 0, 0
            for _ in range(rounds):
                time.sleep(SECONDS_IN_EACH_STATE)
                outputs = ["--log-file", str(folder / "log"), "--json", str(report)]
                times.append(adidbg("attach", str(server.pid), "-q", *outputs))
                redis("bgsave", "schedule")  # which forks
                time.sleep(SECONDS_IN_EACH_STATE)
                adidbg("detach", str(server.pid))
                found = json.loads(report.read_text())
                errors, blocks = errors + len(found["errors"]), found["coverage"]["blocks"]
                if found["errors"]:
                    print((folder / "log").read_text())
            loaded = client.poll() is None
        facts = dict(line.split(":", 1) for line in redis("info").split() if ":" in line)
    print(f"Redis {facts['redis_version']} with {facts['mem_allocator']}, {rounds} rounds")
    print(f"requests: {facts['total_commands_processed']}, failed: {facts['total_error_replies']}")
    print(f"last background save: {facts['rdb_last_bgsave_status']}; load ran throughout: {loaded}")
    print(f"blocks tracked: {blocks}, errors reported: {errors}")
    print(
        f"attach took {times[0]:.2f} s at first, and a median of {statistics.median(times):.2f} s"
    )
    unharmed = (facts["total_error_replies"], facts["rdb_last_bgsave_status"]) == ("0", "ok")
    return loaded and unharmed and blocks > 0 and not errors


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not measure(int(sys.argv[1]) if sys.argv[1:] else 20, Path(scratch)))
