"""The share of stale writes and of overflows that adidbg, Memcheck and AddressSanitizer catch."""

import argparse
import json
import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

PROBES = 2000
TIMEOUT_SECONDS = 1800
EXPERIMENTS = {
    "stale writes, 500 blocks, by replacements": (
        ("stale", 500),
        (0, 1_000, 30_000, 300_000, 1_000_000, 3_000_000),
    ),
    "stale writes, 2,000,000 blocks, by replacements": (
        ("stale", 2_000_000),
        (0, 300_000, 1_000_000, 3_000_000, 6_000_000, 12_000_000),
    ),
    "overflows, 20,000 blocks, by bytes past the end": (
        ("overflow", 20_000),
        (0, 32, 64, 128, 1024, 4096),
    ),
}


def run(argv: list[str], **environment: str) -> subprocess.CompletedProcess[str]:
    result = subprocess.run(
        argv,
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=TIMEOUT_SECONDS,
        check=False,
    )
    if f"{PROBES} probes" not in result.stdout:
        raise SystemExit(f"{shlex.join(argv)} did not finish:\n{result.stderr[-2000:]}")
    return result


def under_adidbg(program: Path, arguments: list[str]) -> int:
    report = program.with_name("report.json")
    command = [*shlex.split(os.environ.get("ADIDBG", "adidbg")), "run", "--json", str(report)]
    run([*command, *shlex.split(os.environ.get("ADIDBG_ARGS", "")), "--", str(program), *arguments])
    return int(json.loads(report.read_text())["summary"]["total"])


def under_memcheck(program: Path, arguments: list[str]) -> int:
    flags = ["--error-limit=no", "--undef-value-errors=no", "--leak-check=no"]
    log = run(["valgrind", *flags, str(program), *arguments]).stderr
    return int(re.findall(r"ERROR SUMMARY: (\d+)", log)[-1])


def under_asan(program: Path, arguments: list[str]) -> int:
    options = "halt_on_error=0:suppress_equal_pcs=0:detect_leaks=0:symbolize=0"
    log = run(["setarch", "-R", f"{program}-asan", *arguments], ASAN_OPTIONS=options).stderr
    return log.count("ERROR: AddressSanitizer")


TOOLS: dict[str, Callable[[Path, list[str]], int]] = {
    "adidbg": under_adidbg,
    "memcheck": under_memcheck,
    "asan": under_asan,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", default=",".join(TOOLS), help="default: %(default)s")
    parser.add_argument("--json", type=Path, metavar="OUT", help="write the shares here")
    options = parser.parse_args()
    tools = options.tools.split(",")
    if unknown := set(tools) - set(TOOLS):
        parser.error(f"unknown tool: {', '.join(sorted(unknown))}")

    shares: dict[str, dict[str, dict[int, float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "probes")
        compile_ = ["gcc", "-O1", "-g", str(Path(__file__).with_name("probes.c")), "-o"]
        subprocess.run([*compile_, str(program)], check=True)
        sanitize = ["-fsanitize=address", "-fsanitize-recover=address"]
        subprocess.run([*compile_, f"{program}-asan", *sanitize], check=True)
        for title, ((mode, blocks), amounts) in EXPERIMENTS.items():
            print(f"\n{title}\n{'':10}", *(f"{amount:>10,}" for amount in amounts))
            for tool in tools:
                row = {
                    amount: TOOLS[tool](program, [mode, str(blocks), str(amount)]) / PROBES
                    for amount in amounts
                }
                shares.setdefault(title, {})[tool] = row
                print(f"{tool:10}", *(f"{share:>10.1%}" for share in row.values()), flush=True)
    if options.json:
        options.json.write_text(json.dumps(shares, indent=1) + "\n")


if __name__ == "__main__":
    main()
