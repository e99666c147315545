"""Making cores, and asking `adidbg core` about them."""

import json
import resource
import sys
from pathlib import Path

from support.programs import run


def kernel_writes_cores() -> bool:
    """Whether a dying process leaves its core in its working folder."""
    pattern = Path("/proc/sys/kernel/core_pattern").read_text()
    unlimited = resource.getrlimit(resource.RLIMIT_CORE)[1] == resource.RLIM_INFINITY
    return unlimited and pattern.startswith("core") and "/" not in pattern


def allow_cores() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))


def ask(core: Path, *commands: str, flags=()):
    script = [part for command in commands for part in ("-ex", command)]
    result = run([sys.executable, "-m", "adidbg", "core", core, *flags, *script])
    assert "Traceback" not in result.stderr, result.stderr
    return result


def answers(core: Path, *commands: str, flags=()) -> list:
    """Each command must have --json."""
    result = ask(core, *commands, flags=flags)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]
