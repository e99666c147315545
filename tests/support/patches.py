"""Builds a file's patch in this process."""

from adidbg.elf.elffile import ElfFile
from adidbg.patch.file import PatchFile, is_sound
from adidbg.patch.variant import Checks, Variant
from adidbg.paths import IS_ARM_HOST

COPIES = Variant(function_copies=True, gs=True, checks=Checks.ALL)
TRAMPOLINES = Variant(function_copies=False, gs=False, checks=Checks.ALL)


def patch_of(path, variant=COPIES, **options):
    if IS_ARM_HOST:  # which has no decoder of x86-64
        from adidbg.patch.aarch64.build import build_parts

        image = ElfFile.load(str(path))
        data = b"".join(build_parts(image, variant, options.get("skip"), lambda _fraction: None))
    else:
        from adidbg.patch.build import build_patch

        data = build_patch(str(path), variant, **options)
    assert is_sound(data)
    return PatchFile(data)
