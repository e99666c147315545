"""Runs real software natively and under adidbg, and compares: soak.py [NAME...]

Each scenario is a shell script in soak/. Its `# packages:` line names Debian packages.
"""

import argparse
import contextlib
import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

SCENARIOS = Path(__file__).with_name("soak")
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"  # Debian's own builds
TIMEOUT_SECONDS = 1800


@dataclass(frozen=True)
class Outcome:
    status: int
    stdout: str
    stderr: str
    seconds: float


def header(script: Path, key: str) -> list[str]:
    lines = script.read_text().splitlines()
    return [word for line in lines if line.startswith(f"# {key}:") for word in line.split()[2:]]


def run(script: Path, prefix: list[str]) -> Outcome:
    """Runs a scenario in an empty folder, and ends whatever it leaves running."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # servers may run as another user
        start = time.monotonic()
        with subprocess.Popen(
            [*prefix, "/bin/bash", "-eu", "-o", "pipefail", script.absolute()],
            cwd=folder,
            env=os.environ | {"PATH": PATH, "LC_ALL": "C"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            start_new_session=True,
        ) as process:
            try:
                stdout, stderr = process.communicate(timeout=TIMEOUT_SECONDS)
            except subprocess.TimeoutExpired:
                stdout, stderr = "", f"still running after {TIMEOUT_SECONDS} s"
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        return Outcome(process.returncode, stdout, stderr, time.monotonic() - start)


def soak(script: Path, checker: list[str]) -> bool:
    native = run(script, [])
    if native.status:
        print(f"{script.stem}: FAILED without adidbg\n{native.stdout[-2000:]}{native.stderr}")
        return False
    with tempfile.NamedTemporaryFile("r") as file:
        checked = run(script, [*checker, "--json", file.name, "--"])
        report = json.loads(file.read() or "null")
    if checked.status or checked.stdout != native.stdout:
        cause = f"status {checked.status}" if checked.status else "its output differs"
        print(f"{script.stem}: FAILED, {cause}\n{checked.stdout[-4000:]}{checked.stderr[-20000:]}")
        return False
    coverage = report["coverage"]
    print(
        f"{script.stem}: same output, no error; {coverage['processes']:,} processes,"
        f" {coverage['blocks']:,} blocks, {coverage['checked'] / coverage['sites']:.1%} of sites;"
        f" {checked.seconds:.1f} s against {native.seconds:.1f} s",
        *(f"\n    {warning}" for warning in report["warnings"]),
        flush=True,
    )
    return True


def main() -> int:
    known = {script.stem: script for script in sorted(SCENARIOS.glob("*.sh"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--list-packages", action="store_true")
    parser.add_argument("--uninit", action="store_true", help="run adidbg with that option")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    scripts = [known[name] for name in options.names or known]
    if options.list_packages:
        packages = {package for script in scripts for package in header(script, "packages")}
        python = Path("/usr/bin/python3").resolve().name.removeprefix("python")
        print(*sorted(package.format(python=python) for package in packages))
        return 0
    program, *arguments = shlex.split(os.environ.get("ADIDBG", "adidbg"))
    adidbg = [os.path.abspath(program) if os.sep in program else program, *arguments]
    results = [soak(script, [*adidbg, "run", *["--uninit"] * options.uninit]) for script in scripts]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
