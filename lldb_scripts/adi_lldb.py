"""Adds the `adi` commands to lldb: `command script import` this file, as in ~/.lldbinit."""


def __lldb_init_module(debugger: object, names: dict[str, object]) -> None:
    import json
    import os
    import runpy
    from pathlib import Path

    # `adidbg lldb` leaves its options here, and the variables that it had to change for lldb.
    order = json.loads(os.environ.pop("ADIDBG_LLDB", "{}"))
    # A wheel has this folder inside the package; a checkout has it beside the package.
    above = Path(__file__).resolve().parent.parent
    package = above if (above / "bootstrap.py").is_file() else above / "adidbg"
    runpy.run_path(str(package / "bootstrap.py"))["expose"](package, order.get("folders", ()))

    import adidbg
    from adidbg.hosts.lldb.extension import register
    from adidbg.session.debugger import SESSION

    if order:
        SESSION.configure(**order["settings"])
        for name, value in order["variables"].items():
            os.environ.pop(name)
            os.environ.update({} if value is None else {name: value})

    # lldb looks here for the classes and functions that it is told to call.
    names["adidbg"] = adidbg
    register(SESSION)
