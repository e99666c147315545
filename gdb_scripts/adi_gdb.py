"""Adds the `adi` commands to gdb: `gdb -x "$(adidbg path gdb)"`, or `source` it in ~/.gdbinit."""


def _load_adidbg() -> None:
    import gc
    import runpy
    import sys
    from pathlib import Path

    # A wheel has this directory inside the package; a checkout has it beside the package.
    above = Path(__file__).resolve().parent.parent
    package = above if (above / "bootstrap.py").is_file() else above / "adidbg"
    if "adidbg" not in sys.modules:
        runpy.run_path(str(package / "bootstrap.py"))["expose"](package)

    # What importing makes lives to the end, so searching it for cycles only slows the start.
    thresholds = gc.get_threshold()
    gc.set_threshold(0)
    try:
        from adidbg.hosts.gdb.extension import register

        register()
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)


_load_adidbg()
del _load_adidbg
