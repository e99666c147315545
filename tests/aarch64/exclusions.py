"""The cases that are not run everywhere on AArch64, each with its reason."""

import pytest

# What the processor must have, as /proc/cpuinfo names it.
FEATURES = {
    "lse_atomics": ("atomics",),
    "signed_returns": ("paca",),
    "sve_loops": ("sve",),
    "sve_past_end": ("sve",),
}

_NEVER = {
    "address_below_module": "it is in x86-64 assembly",
    "red_zone_flags": "it is in x86-64 assembly, and AArch64 has no red zone",
    "far_index_pointer_kept": "it is built with a tuning for x86-64",
    "large_model_kept_registers": "AArch64 has no position-independent code of the large model",
    "pointer_top_bits": "it uses the top byte of pointers, which holds the version",
}

_EXEC = "qemu-user cannot execute an AArch64 program"
_LIMITS = "qemu-user ignores limits on memory"
_SECCOMP = "qemu-user has no seccomp"
# These fail under qemu-user without adidbg too.
_REAL_KERNEL = {
    "async_read_freed": "qemu-user has no io_setup",
    "buffers_the_kernel_leaves": "qemu-user takes an int from the whole of its register",
    "clone_with_own_stack": "qemu-user shares memory only with threads",
    "child_without_environment": _EXEC,
    "empty_environment": _EXEC,
    "data_limit": _LIMITS,
    "own_address_space": _LIMITS,
    "pages_inside_small_block": "qemu-user ignores MADV_REMOVE",
    "seccomp_allow_list": _SECCOMP,
    "seccomp_refuses_advice": _SECCOMP,
    "seccomp_still_applies": _SECCOMP,
    "seccomp_strict": _SECCOMP,
}

_NOT_WITH_MTE: dict[str, str] = {}


def marks_of(name: str, engine: str) -> list[pytest.MarkDecorator]:
    if reason := _NEVER.get(name) or (engine == "mte" and _NOT_WITH_MTE.get(name)):
        return [pytest.mark.skip(reason=reason)]
    return [pytest.mark.real_kernel(_REAL_KERNEL[name])] if name in _REAL_KERNEL else []


def named_cases() -> set[str]:
    return {*FEATURES, *_NEVER, *_REAL_KERNEL, *_NOT_WITH_MTE}
