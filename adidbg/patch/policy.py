"""Which files are too large to patch unasked."""

from adidbg.elf.glance import glance

CODE_BUDGET = 8_000_000
_SYSTEM_FOLDERS = ("/usr/", "/lib/", "/lib64/", "/bin/", "/sbin/")
_BYTES_PER_SITE = 32


def skip_reason(path: str, fd: int) -> str | None:
    """Why a file that the user has not asked for gets no checks. `path` is free of links."""
    found = glance(fd) if path.startswith(_SYSTEM_FOLDERS) else None
    if found is None or found.code_size <= CODE_BUDGET:
        return None
    import shlex

    return (
        f"it is a system file with {found.code_size / 1e6:.0f} MB of code, which is slow to patch;"
        f" to check it, run `adidbg prepare {shlex.quote(path)}` once"
    )


def estimate_sites(code_size: int) -> int:
    """Roughly how many access sites code has that was never decoded."""
    return max(1, code_size // _BYTES_PER_SITE)
