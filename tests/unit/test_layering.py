"""Imports go down the list of layers and never up, and only hosts know the debuggers."""

import ast
from collections.abc import Iterator
from importlib.util import resolve_name

from support.paths import ROOT

PACKAGE = ROOT / "adidbg"
LAYERS = (
    "__init__", "__main__", "cli", "shell", "run", "hosts", "commands", "session", "report",
    "render", "engines", "cores", "process", "heap", "config", "patch", "elf", "arch",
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
