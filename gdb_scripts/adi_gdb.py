"""Adds the `adi` commands to gdb: `gdb -x "$(adidbg path gdb)"`, or `source` it in ~/.gdbinit."""


def _load_adidbg() -> None:
    import runpy
    from pathlib import Path

    # A wheel has this directory inside the package; a checkout has it beside the package.
    above = Path(__file__).resolve().parent.parent
    package = above if (above / "bootstrap.py").is_file() else above / "adidbg"
    runpy.run_path(str(package / "bootstrap.py"))["expose"](package)

    from adidbg.hosts.gdb.extension import register

    register()


_load_adidbg()
del _load_adidbg
