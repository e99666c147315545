"""`adidbg doctor`: prints what works on this machine."""

from collections.abc import Sequence

from adidbg.cli.parser import Parser
from adidbg.paths import IS_ARM_HOST
from adidbg.render.words import printable
from adidbg.run.doctor import PROBES, Health, attempt

_MEMORY = """
The tagged heap is mapped once for each version, and RSS counts a page once for each mapping that
has touched it. So top, ps and the OOM score can show many times the memory that is in use. Pss in
/proc/PID/smaps_rollup is the true figure, and a cgroup's limit counts each page once."""


def main(arguments: Sequence[str]) -> int:
    parser = Parser("doctor", "", "Tries what adidbg needs, and gives the fix for what fails.")
    parser.parse_args(arguments)
    broken = False
    for name, probe in PROBES.items():
        health, text = attempt(probe)
        broken |= health is Health.BROKEN
        print(f"{health.value:<9}{name:<15}{printable(text)}", flush=True)
    if not IS_ARM_HOST:
        print(_MEMORY)
    return int(broken)
