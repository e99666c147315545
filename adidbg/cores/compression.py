"""Opens a core that may be compressed, as systemd-coredump and bug trackers leave them."""

import os
import shutil
import stat
import subprocess
import tempfile
from typing import IO

from adidbg.elf.headers import ELF_MAGIC
from adidbg.errors import AdidbgError

# Each tool is also the name of its Debian package, but for xz.
_TOOLS = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zXZ\0": "xz",
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
}
_CHUNK = 1 << 16


def compressor_of(path: str) -> str | None:
    with open(path, "rb") as file:
        head = file.read(8)
    return next((tool for magic, tool in _TOOLS.items() if head.startswith(magic)), None)


def scratch_file() -> IO[bytes]:
    """Has no name, so nothing is left behind. /tmp may be memory, which a core could fill."""
    use_var_tmp = not os.environ.get("TMPDIR") and os.access("/var/tmp", os.W_OK)
    return tempfile.TemporaryFile(dir="/var/tmp" if use_var_tmp else None)


def require_file(path: str) -> None:
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise AdidbgError(f"{path} is not a regular file", "save the core to a file first")
        os.close(os.open(path, os.O_RDONLY))
    except OSError as error:
        raise AdidbgError(f"cannot read {path}: {error.strerror}", "check the path") from None


def open_plain(path: str) -> IO[bytes]:
    """The file, or a sparse copy of as much of it as can be decompressed."""
    require_file(path)
    tool = compressor_of(path)
    if tool is None:
        return open(path, "rb")
    if shutil.which(tool) is None:
        raise AdidbgError(
            f"{path} is compressed with {tool}, which is not on the PATH",
            f"install it (on Debian: apt install {'xz-utils' if tool == 'xz' else tool})",
        )
    copy = scratch_file()
    try:
        with (
            open(path, "rb") as packed,
            subprocess.Popen(
                [tool, "-dc"], stdin=packed, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            ) as process,
        ):
            assert process.stdout
            while chunk := process.stdout.read(_CHUNK):
                if not copy.tell() and not chunk.startswith(ELF_MAGIC):
                    raise AdidbgError(
                        f"{path} does not hold a core", "unpack it, and name the core"
                    )
                if chunk == bytes(len(chunk)):
                    copy.seek(len(chunk), os.SEEK_CUR)
                else:
                    copy.write(chunk)
        if not copy.truncate():
            raise AdidbgError(f"{tool} cannot decompress {path}", "copy it again")
    except OSError as error:
        raise AdidbgError(
            f"cannot decompress {path}: {error.strerror}",
            "set TMPDIR to a directory with more room",
        ) from None
    return copy
