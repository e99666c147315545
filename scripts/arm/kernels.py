"""The arm64 kernels that the virtual machine can boot: Debian's, and small ones built here."""

import lzma
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from debian import CHECKOUT, Archive, fail, host_architecture, made_once, run, unpacked

_PACKAGED = {
    "4k": ("bookworm", "linux-image-cloud-arm64"),
    "16k": ("trixie", "linux-image-arm64-16k"),
}
# Debian has no such kernels. Red Hat's have the first's pages, and Raspberry Pi's the second's map.
_BUILT = {"64k": "ARM64_64K_PAGES ARM64_VA_BITS_48", "39-bit": "ARM64_4K_PAGES ARM64_VA_BITS_39"}
NAMES = (*_PACKAGED, *_BUILT)
_SOURCE = "linux-source-6.1"
_OPTIONS = """
    SMP PRINTK TTY SERIAL_AMBA_PL011 SERIAL_AMBA_PL011_CONSOLE BLK_DEV_INITRD BLOCK BLK_DEV
    VIRTIO_MENU VIRTIO_MMIO VIRTIO_BLK EXT4_FS DEVTMPFS PROC_FS PROC_SYSCTL PROC_PAGE_MONITOR
    PROC_CHILDREN SYSFS SHMEM TMPFS BINFMT_ELF BINFMT_SCRIPT COREDUMP ELF_CORE MULTIUSER FUTEX EPOLL
    EVENTFD SIGNALFD TIMERFD POSIX_TIMERS HIGH_RES_TIMERS ADVISE_SYSCALLS MEMBARRIER RSEQ
    FILE_LOCKING UNIX98_PTYS NET UNIX SYSVIPC SECCOMP CROSS_MEMORY_ATTACH TRANSPARENT_HUGEPAGE
    ARM64_TAGGED_ADDR_ABI ARM64_PAN ARM64_MTE ARM64_PTR_AUTH ARM64_BTI ARM64_SVE RTC_CLASS
    RTC_HCTOSYS RTC_DRV_PL031
"""
# With `depends`, these mount the root. The file system asks for the checksum only as it mounts.
_MODULES = ("virtio_mmio", "virtio_blk", "crc32c_generic", "ext4")


class Kernel(NamedTuple):
    image: Path
    modules: list[bytes]  # in the order of loading


def _modules(root: Path) -> Iterator[bytes]:
    files = {path.name.partition(".")[0].replace("-", "_"): path for path in root.rglob("*.ko*")}

    def with_dependencies(name: str) -> Iterator[bytes]:
        if path := files.pop(name.replace("-", "_"), None):  # the others are built in
            data = path.read_bytes()
            data = lzma.decompress(data) if path.suffix == ".xz" else data
            for needed in re.findall(rb"\0depends=([^\0]*)", data)[0].decode().split(","):
                yield from with_dependencies(needed)
            yield data

    for name in _MODULES:
        yield from with_dependencies(name)


def _packaged(name: str) -> Kernel:
    suite, package = _PACKAGED[name]

    def fetch(archive: Archive) -> None:
        archive.fetch_alone(archive.first_dependency(package))

    root = unpacked(f"kernel-{name}", "arm64", [suite], fetch, package)
    return Kernel(next(root.glob("boot/vmlinuz-*")), list(_modules(root / "usr/lib/modules")))


def _built(name: str) -> Kernel:
    options = [*_OPTIONS.split(), *_BUILT[name].split()]

    def make(folder: Path) -> None:
        is_native = host_architecture() == "arm64"
        tools = "make", "bc", "bison", "flex", "gcc" if is_native else "gcc-aarch64-linux-gnu"
        run(CHECKOUT / "scripts/need-packages", *tools)
        root = unpacked(_SOURCE, "arm64", ["bookworm"], lambda a: a.fetch_alone(_SOURCE), _SOURCE)
        # Its makefiles refuse a path with a space, which a checkout may have.
        with tempfile.TemporaryDirectory() as scratch:
            run("tar", "-xf", root / f"usr/src/{_SOURCE}.tar.xz", "-C", scratch)
            tree = Path(scratch, _SOURCE)
            cross = [] if is_native else ["CROSS_COMPILE=aarch64-linux-gnu-"]
            kbuild = "make", "-s", f"-j{len(os.sched_getaffinity(0))}", "ARCH=arm64", *cross
            wanted = [f"CONFIG_{option}=y" for option in options]
            (tree / "wanted").write_text("\n".join(wanted) + "\n")
            run(*kbuild, "KCONFIG_ALLCONFIG=wanted", "allnoconfig", cwd=tree)
            if missing := set(wanted) - set((tree / ".config").read_text().split()):
                fail(f"the kernel's configuration did not take {' '.join(sorted(missing))}")
            run(*kbuild, "Image", cwd=tree)
            shutil.copy(tree / "arch/arm64/boot/Image", folder)

    return Kernel(made_once(f"kernel-{name}", options, make) / "Image", [])


def kernel(name: str) -> Kernel:
    return _packaged(name) if name in _PACKAGED else _built(name)
