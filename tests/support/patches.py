"""Builds a file's patch in this process."""

from adidbg.patch.build import build_patch
from adidbg.patch.file import PatchFile, is_sound
from adidbg.patch.variant import Checks, Variant

COPIES = Variant(function_copies=True, gs=True, checks=Checks.ALL)
TRAMPOLINES = Variant(function_copies=False, gs=False, checks=Checks.ALL)


def patch_of(path, variant=COPIES, **options):
    data = build_patch(str(path), variant, **options)
    assert is_sound(data)
    return PatchFile(data)
