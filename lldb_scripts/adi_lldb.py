"""Adds the `adi` commands to lldb: `command script import` this file, as in ~/.lldbinit."""


def __lldb_init_module(debugger: object, names: dict[str, object]) -> None:
    import json
    import os
    import runpy
    from pathlib import Path

    # `adidbg lldb` leaves its options here.
    launch = json.loads(os.environ.pop("ADIDBG_LLDB", "{}"))
    # A wheel has this directory inside the package; a checkout has it beside the package.
    above = Path(__file__).resolve().parent.parent
    package = above if (above / "bootstrap.py").is_file() else above / "adidbg"
    runpy.run_path(str(package / "bootstrap.py"))["expose"](package, launch.get("directories", ()))

    import adidbg
    from adidbg.hosts.lldb.extension import configure, register

    if launch:
        configure(launch)
    # lldb looks here for the classes and functions that it is told to call.
    names["adidbg"] = adidbg
    register()
