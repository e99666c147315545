"""Reads the markers in a file of tests/cases, and judges a JSON report against them."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any

from support.paths import TESTS

CASES = TESTS / "cases"
KINDS = {"ABR", "ABW", "FMR", "FMW", "UAR", "UAW", "DFM", "BFM", "FMM", "PMR", "PMW", "OLP"}

Json = dict[str, Any]


@dataclass
class Mark:
    """An @error or @may, with the lines that its block's stacks must show."""

    line: int
    kinds: set[str]
    stacks: dict[str, list[int]] = field(default_factory=lambda: {"allocated": [], "freed": []})

    def __str__(self) -> str:
        return f"{'|'.join(sorted(self.kinds))} at line {self.line}"


@dataclass
class Case:
    path: Path
    levels: list[str] = field(default_factory=lambda: ["O0", "O2"])
    flags: list[str] = field(default_factory=list)
    plugin: bool = False
    errors: list[Mark] = field(default_factory=list)
    allowed: list[Mark] = field(default_factory=list)

    def built(self, build: Callable[..., Path], level: str) -> list[Path]:
        """The command that runs it."""
        flags = ["-w", f"-{level}", f"-I{CASES}", *self.flags]
        command = [build(self.path, *flags)]
        if self.plugin:
            command.append(build(self.path, *flags, "-DPLUGIN", "-shared", "-fPIC"))
        return command

    def judge(
        self, checked: CompletedProcess[str], output: Path, unchecked_stdout: Callable[[], str]
    ) -> None:
        """Asserts that a run, whose JSON is in `output`, went as the markers say."""
        assert output.exists(), checked.stderr
        report = json.loads(output.read_text())
        errors = report["errors"]
        problems = self.problems(errors)
        assert not problems, f"{problems}\n{checked.stderr}"
        assert report["schema"] == 1
        assert report["summary"]["unique"] == len(errors)
        assert report["summary"]["total"] == sum(error["count"] for error in errors)
        ending = f"status {checked.returncode}\n{checked.stdout}{checked.stderr}"
        assert checked.returncode == (66 if self.errors else 0), ending
        assert self.errors or checked.stdout == unchecked_stdout(), ending

    def problems(self, errors: list[Json]) -> list[str]:
        """Every way in which the reported errors differ from the markers."""
        problems = []
        for mark in self.errors:
            gaps = [self.gaps(mark, error) for error in errors if self._matches(mark, error)]
            problems += min(gaps, key=len, default=[f"missed {mark}"])
        problems += (
            f"unmarked {error['kind']} at line {self._site(error)}"
            for error in errors
            if not any(self._matches(mark, error) for mark in self.errors + self.allowed)
        )
        return problems

    def _lines(self, stack: list[Json] | None) -> list[int]:
        return [
            frame["line"]
            for frame in stack or []
            if frame["line"] and Path(frame["file"] or "").name == self.path.name
        ]

    def _site(self, error: Json) -> int | None:
        return next(iter(self._lines(error["stack"])), None)

    def _matches(self, mark: Mark, error: Json) -> bool:
        return self._site(error) == mark.line and error["kind"] in mark.kinds

    def gaps(self, mark: Mark, error: Json) -> list[str]:
        return [
            f"{mark}: the block's `{name}` stack lacks line {line}"
            for name, lines in mark.stacks.items()
            for line in lines
            if line not in self._lines(error["block"] and error["block"][name])
        ]


def load_case(path: Path) -> Case:
    case = Case(path)
    ties: list[tuple[str, int, list[str]]] = []
    for line, text in enumerate(path.read_text().splitlines(), 1):
        for name, rest in re.findall(r"@(\w+)([^@]*)", text.partition("//")[2]):
            kinds = set(rest.strip().split("|"))
            if name in ("error", "may") and kinds <= KINDS:
                (case.errors if name == "error" else case.allowed).append(Mark(line, kinds))
            elif name in ("allocated", "freed"):
                ties.append((name, line, rest.replace(",", " ").split()))
            elif name == "flags":
                case.flags += rest.split()
            elif name == "levels" and rest.split():
                case.levels = rest.split()
            elif name == "plugin":
                case.plugin = True
            else:
                raise ValueError(f"{path}:{line}: bad marker @{name}{rest}")

    numbered = {str(number): mark for number, mark in enumerate(case.errors, 1)}
    for name, line, numbers in ties:
        if not numbered or not set(numbers) <= set(numbered):
            raise ValueError(f"{path}:{line}: @{name} refers to no @error")
        for number in numbers or numbered:
            numbered[number].stacks[name].append(line)
    if path.parent.name == ("clean" if case.errors else "bugs"):
        raise ValueError(f"{path}: cases in bugs/ need an @error, and those in clean/ have none")
    return case


def all_cases(folder: Path = CASES) -> list[Case]:
    return [load_case(path) for path in sorted([*folder.glob("*/*.c"), *folder.glob("*/*.cpp")])]
