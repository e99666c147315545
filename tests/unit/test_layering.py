"""Imports go down the layers; debuggers, registers and the pointer layout each keep to theirs."""

import ast
import re
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import resolve_name

from support.paths import ROOT

PACKAGE = ROOT / "adidbg"
LAYERS = (
    "__init__", "__main__", "cli", "shell", "run", "hosts", "commands", "session", "uninit",
    "catch", "report", "render", "engines", "cores", "process", "heap", "config", "patch", "elf",
    "arch",
)  # fmt: skip


def imports() -> Iterator[tuple[str, str, str]]:
    """Where each import is, the layer that it is in, and the dotted name that it imports."""
    for path in sorted(PACKAGE.rglob("*.py")):
        relative = path.relative_to(PACKAGE)
        package = ".".join(("adidbg", *relative.parent.parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                prefix = ""
            elif isinstance(node, ast.ImportFrom):
                prefix = resolve_name("." * node.level + (node.module or ""), package) + "."
            else:
                continue
            layer = relative.parts[0].removesuffix(".py")
            for alias in node.names:
                yield f"{relative}:{node.lineno}", layer, prefix + alias.name


def depth(layer: str) -> int:
    """The top-level modules and `abi` are below every listed layer."""
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def test_every_subpackage_has_a_layer():
    subpackages = {path.parent.name for path in PACKAGE.glob("*/*.py")}
    assert subpackages <= {*LAYERS, "abi"}


def test_imports_go_down():
    upward = [
        f"{where} imports {name}"
        for where, layer, name in imports()
        if name.startswith("adidbg.") and depth(name.split(".")[1]) < depth(layer)
    ]
    assert upward == []


def test_only_hosts_import_a_debugger():
    strays = [
        where
        for where, layer, name in imports()
        if name.split(".")[0] in ("gdb", "lldb") and layer != "hosts"
    ]
    assert strays == []


def lines_matching(pattern: str, allowed: tuple[str, ...]) -> list[str]:
    """Comments count too. `allowed` are the starts of paths in the package."""
    return [
        f"{path.relative_to(PACKAGE)}:{number}: {line.strip()}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if not str(path.relative_to(PACKAGE)).startswith(allowed)
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if re.search(pattern, line)
    ]


def test_only_arch_and_the_patcher_name_registers():
    names = r"[re]([abcd]x|[sd]i|[sbi]p|flags)|r([89]|1[0-5])|[fg]s_base|[xyz]mm\d*"
    pattern = rf"(?i)(?<![a-z0-9])({names})(?![a-z0-9])"
    assert lines_matching(pattern, ("arch/", "patch/", "abi/patch.py")) == []


def test_only_the_address_module_takes_pointers_apart():
    assert lines_matching("VERSION_SHIFT", ("arch/", "patch/", "abi/", "heap/address.py")) == []


def test_patching_aarch64_needs_no_decoder_of_x86_64():
    """An Arm machine has none."""
    script = (
        "import sys; sys.modules['iced_x86'] = None;"
        "import adidbg.patch.aarch64.build, adidbg.patch.delivery.worker"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
