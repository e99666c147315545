#!/usr/bin/env python3
"""Unpacks Debian packages under build/arm, leaving the system's dpkg and apt as they are.

ADIDBG_ARM_FILES names another folder, which several checkouts can share. The mirror is the
system's own, or DEBIAN_MIRROR.
"""

import argparse
import fcntl
import os
import pwd
import re
import shutil
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

CHECKOUT = Path(__file__).resolve().parents[2]
FILES = Path(os.environ.get("ADIDBG_ARM_FILES") or CHECKOUT / "build" / "arm").resolve()
_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
_STEP_SECONDS = 3600


def fail(message: str) -> NoReturn:
    sys.exit(f"{Path(sys.argv[0]).name}: {message}")


def run(*command: str | Path, **options: Any) -> str:
    """Returns its output. Standard output is kept for the answers of these scripts."""
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, timeout=_STEP_SECONDS, check=True, **options
        )
    except FileNotFoundError:
        fail(f"there is no `{command[0]}`; `make arm-packages` installs what this needs")
    except subprocess.SubprocessError as error:
        fail(f"{getattr(error, 'output', None) or ''}{error}")
    return str(done.stdout)


def made_once(name: str, recipe: object, make: Callable[[Path], None]) -> Path:
    """The folder that `make` fills. Another `recipe` gets another folder."""
    FILES.mkdir(parents=True, exist_ok=True)
    folder = FILES / f"{name}-{zlib.crc32(repr(recipe).encode()):08x}"
    with open(FILES / f"{name}.lock", "wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            print(f"Preparing {folder}", file=sys.stderr)
            draft = FILES / f"{name}.draft"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            make(draft)
            draft.rename(folder)
    return folder


def host_architecture() -> str:
    return run("dpkg", "--print-architecture").strip()


def _mirror() -> str:
    if chosen := os.environ.get("DEBIAN_MIRROR"):
        return chosen
    # Without this option, apt names only the sources whose lists it has fetched.
    listed = run("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)").split()
    mirrors = (uri for uri in listed if re.search(r"/debian(\.list)?/?$", uri))
    return next(mirrors, None) or fail("apt knows no mirror of Debian; name one in DEBIAN_MIRROR")


class Archive:
    """An apt of its own, with its state in `state`. The first of `suites` is preferred."""

    def __init__(self, state: Path, architecture: str, suites: Sequence[str]) -> None:
        self._state = state
        self._debs = state / "archives"
        for folder in state / "lists", self._debs:
            (folder / "partial").mkdir(parents=True)
        (state / "empty").mkdir()
        (state / "status").touch()
        source = f"deb [arch={architecture} signed-by={_KEYRING}] {_mirror()}"
        (state / "sources.list").write_text("".join(f"{source} {each} main\n" for each in suites))
        settings = {
            "APT::Architecture": architecture,
            "APT::Architectures": architecture,
            "APT::Sandbox::User": pwd.getpwuid(os.getuid()).pw_name,
            "Acquire::Languages": "none",
            "Acquire::Retries": 3,
            "Dir::State": state,
            "Dir::State::status": state / "status",
            "Dir::Cache": state,
            "Dir::Etc::sourcelist": state / "sources.list",
            "Dir::Etc::sourceparts": state / "empty",
            "Dir::Etc::preferences": state / "none",
            "Dir::Etc::preferencesparts": state / "empty",
        }
        # Read after the system's files, whose hooks would clean the system's own cache.
        hooks = "APT::Update::Pre-Invoke", "APT::Update::Post-Invoke"
        hooks_off = (f"#clear {hook};\n" for hook in (*hooks, f"{hooks[1]}-Success"))
        (state / "apt.conf").write_text("".join(hooks_off))
        self._options = ["-qq", "-c", str(state / "apt.conf")]
        self._options += (f"-o{name}={value}" for name, value in settings.items())
        run("apt-get", *self._options, "update", "--error-on=any")
        self._options += ["-t", suites[0]]

    def first_dependency(self, package: str) -> str:
        listing = run("apt-cache", *self._options, "-q=0", "depends", package)
        return listing.partition("Depends:")[2].split()[0]

    def fetch_alone(self, *packages: str) -> None:
        run("apt-get", *self._options, "download", *packages, cwd=self._debs)

    def fetch(self, *packages: str, beside_system: bool = False) -> None:
        """With what they need; `beside_system` leaves out what this machine has."""
        if beside_system:
            shutil.copy("/var/lib/dpkg/status", self._state / "status")
        options = "--download-only", "--yes", "--no-install-recommends"
        run("apt-get", *self._options, "install", *options, *packages)

    def unpack(self, root: Path) -> None:
        """As in Debian itself, /bin and /lib lead into /usr."""
        for name in "bin", "lib", "sbin":
            (root / "usr" / name).mkdir(parents=True, exist_ok=True)
            (root / name).symlink_to(f"usr/{name}")
        with tempfile.NamedTemporaryFile(dir=self._state) as contents:
            for deb in sorted(self._debs.glob("*.deb")):
                run("sh", "-c", 'dpkg-deb --fsys-tarfile "$1" >"$2"', "sh", deb, contents.name)
                unwanted = (f"--exclude=./usr/share/{name}" for name in ("doc", "locale", "man"))
                run("tar", "-xf", contents.name, "-C", root, "--keep-directory-symlink", *unwanted)
        _make_links_relative(root)


def _make_links_relative(root: Path) -> None:
    """qemu-user would follow an absolute one out of the root."""
    for folder, folders, files in os.walk(root):
        for link in filter(Path.is_symlink, (Path(folder, name) for name in folders + files)):
            if (target := link.readlink()).is_absolute():
                link.unlink()
                link.symlink_to(os.path.relpath(root / target.relative_to("/"), folder))


def unpacked(
    name: str,
    architecture: str,
    suites: Sequence[str],
    fetch: Callable[[Archive], None],
    key: object,
) -> Path:
    """A root with what `fetch` has fetched, for which `key` stands."""

    def make(root: Path) -> None:
        with tempfile.TemporaryDirectory(dir=FILES) as state:
            archive = Archive(Path(state), architecture, suites)
            fetch(archive)
            archive.unpack(root)

    return made_once(name, (architecture, tuple(suites), key), make)


def arm_root(suite: str, packages: Sequence[str]) -> Path:
    """A sysroot with these packages for arm64, and all that they need."""
    wanted = sorted(packages)
    return unpacked(suite, "arm64", [suite], lambda archive: archive.fetch(*wanted), wanted)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Prints a sysroot that has these arm64 packages.")
    parser.add_argument("suite", help="such as bookworm or trixie")
    parser.add_argument("packages", nargs="+", metavar="package")
    arguments = parser.parse_args()
    print(arm_root(arguments.suite, arguments.packages))
