"""Times `adidbg core` on cores of a 1 GiB heap: `python benchmarks/big_core.py [BLOCK_SIZE...]`.

Each core takes a little over 1 GiB in $TMPDIR while it is measured, and is in the page cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ADIDBG = [sys.executable, "-m", "adidbg"]
QUESTIONS = ("check gone", "check")
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def measure(core: Path, question: str) -> str:
    began = time.monotonic()
    with subprocess.Popen([*ADIDBG, "core", core, "-ex", question], **QUIET) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"`{question}` failed")
    return (
        f"{usage.ru_utime + usage.ru_stime:5.2f} s CPU {time.monotonic() - began:5.2f} s wall"
        f" {usage.ru_maxrss >> 10:4} MiB"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        program, core = Path(folder, "big_core"), Path(folder, "core")
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["gcc", "-O1", "-g", source, "-o", program], check=True)
        gdb = ["gdb", "-nx", "-batch", "-ex", "break filled", "-ex", "run", "-ex", f"gcore {core}"]
        makers = {
            "tagged": [*ADIDBG, "run", "--error-exitcode", "0", "--dump", core],
            "glibc": [*gdb, "--args"],
        }
        for size in sys.argv[1:] or ("16384", "1024"):
            for heap, maker in makers.items():
                subprocess.run([*maker, program, size], check=True, timeout=600, **QUIET)
                print(f"{heap} heap, blocks of {size} bytes: {core.stat().st_size >> 20} MiB core")
                for question in QUESTIONS:
                    print(f"  {question:<11}{measure(core, question)}", flush=True)
                core.unlink()


if __name__ == "__main__":
    main()
