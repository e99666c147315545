"""Compiles the runtime and the patcher when a wheel is built."""

import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SCRIPT_FOLDERS = ("gdb_scripts", "lldb_scripts")


class RuntimeHook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build = runpy.run_path(str(Path(self.root, "runtime", "build.py")))["build"]
        build_data["pure_python"] = False
        build_data["tag"] = f"py3-none-linux_{os.uname().machine}"
        if version == "editable":
            # Files forced into site-packages/adidbg would shadow the checkout.
            build()
            return
        self._scratch = tempfile.TemporaryDirectory()
        build(Path(self._scratch.name))
        # Another Python ignores the compiled patcher, so the wheel still suits any.
        recipe = Path(self.root, "scripts", "compile_patcher.py")
        subprocess.run([sys.executable, "-B", recipe, self._scratch.name], check=False)
        for library in Path(self._scratch.name).glob("*.so"):
            build_data["force_include"][str(library)] = f"adidbg/lib/{library.name}"
        for header in Path(self.root, "runtime", "include").glob("*.h"):
            build_data["force_include"][str(header)] = f"adidbg/include/{header.name}"
        for folder in SCRIPT_FOLDERS:
            for script in Path(self.root, folder).glob("*.py"):
                build_data["force_include"][str(script)] = f"adidbg/{folder}/{script.name}"
