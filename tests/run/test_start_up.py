"""Importing is most of the time of a short run, so what a clean one imports is held here."""

import os
import shutil
import sys

from support.paths import ROOT
from support.programs import run

STANDARD = {
    *("_collections", "_ctypes", "_json", "_socket", "_struct"),
    *("errno", "gc", "itertools", "resource", "select", "struct", "zlib"),
}
OURS = {
    "": "config errors importer lean outcome paths values verbose",
    "abi": "journal launch layout memory_map patch queue spool state",
    "cli": "main options parser run",
    "elf": "headers probe sanitizers",
    "heap": "records",
    "patch": "variant",
    "patch.delivery": "cache jobs policy pool queue supply",
    "process": "peer preflight",
    "render": "json summary words",
    "report": "build collector coverage journal_reader spool warnings writer",
    "run": "launcher start supervisor",
    "session": "progress server session",
}


def imported(script, *arguments):
    # Without `site`, whose .pth files may import anything.
    command = [sys.executable, "-S", "-X", "importtime", "-c", script, *arguments]
    result = run(command, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    lines = [line for line in result.stderr.splitlines() if line.startswith("import time:")]
    return {line.rpartition("|")[2].strip() for line in lines}


def test_what_a_clean_warm_run_imports(adidbg, tmp_path):
    arguments = "run", "--json", tmp_path / "report.json", "true"
    assert adidbg(*arguments).returncode == 0
    found = imported("from adidbg.cli.main import main; main()", *arguments) - imported("import os")
    ours = {
        ".".join(filter(None, ("adidbg", package, name)))
        for package, names in OURS.items()
        for name in ("", *names.split())
    }
    assert found - STANDARD == ours


def test_the_quick_importer_uses_only_current_bytecode(tmp_path):
    package = tmp_path / "adidbg"
    (package / "inner").mkdir(parents=True)
    for name in "__init__.py", "importer.py", "lean.py":
        shutil.copy(ROOT / "adidbg" / name, package)
    (package / "inner" / "__init__.py").touch()
    (package / "inner" / "leaf.py").write_text("def f(): return 1")
    script = (
        "from adidbg import importer; importer.install(); from adidbg.inner import leaf;"
        "print(leaf.f(), type(leaf.__loader__).__name__, leaf.f.__code__.co_filename)"
    )

    def result():
        return run([sys.executable, "-SEB", "-c", script], cwd=tmp_path, check=True).stdout.split()

    source = str(package / "inner" / "leaf.py")
    assert result() == ["1", "SourceFileLoader", source]
    run([sys.executable, "-E", "-m", "compileall", "adidbg"], cwd=tmp_path, check=True)
    assert result() == ["1", "_Loader", source]
    (package / "inner" / "leaf.py").write_text("def f(): return 22")
    assert result() == ["22", "SourceFileLoader", source]
