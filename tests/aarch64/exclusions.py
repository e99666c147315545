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
# These can fail under qemu-user without adidbg too.
_REAL_KERNEL = {
    "async_read_freed": "qemu-user has no io_setup",
    "buffers_the_kernel_leaves": "qemu-user takes an int from the whole of its register",
    "clone_with_own_stack": "qemu-user shares memory only with threads",
    "child_without_environment": _EXEC,
    "empty_environment": _EXEC,
    "data_limit": _LIMITS,
    "exec_on_small_stack": "under qemu-user the size of the process includes qemu's own heap",
    "fork_with_threads": "under qemu-user its children sometimes hang",
    "select_many_descriptors": "qemu-user aborts on a set of over 1,024 descriptors",
    "own_address_space": _LIMITS,
    "pages_inside_small_block": "qemu-user ignores MADV_REMOVE",
    "seccomp_allow_list": _SECCOMP,
    "seccomp_refuses_advice": _SECCOMP,
    "seccomp_still_applies": _SECCOMP,
    "seccomp_strict": _SECCOMP,
}

_REAL_KERNEL_FOR_MTE = {
    "kernel_structures_freed": "qemu-user's vDSO makes system calls, and checks no tags in them",
}

_LAST_GRANULE = "it reads within the last 16 bytes of its block, which MTE cannot see"
_NOT_WITH_MTE = {
    "plugin_unloaded": _LAST_GRANULE,
    "straddling_load": _LAST_GRANULE,
    "addressing_modes": "qemu checks no tag beyond the first granule of an ld4",
    "sve_past_end": "qemu checks no tags in SVE's contiguous accesses",
    "signal_stack_freed": "the kernel ends a program when its signal stack has another tag",
    "socket_results_written_back": "adi_protect needs inline checks",
}

# These write within the last 16 bytes of a block, so MTE reports them later, by its padding.
FOUND_BY_PADDING = {
    "child_without_environment",
    "one_byte_past",
    "plugin_overflow",
    "sizeof_pointer",
    "snprintf_overflow",
    "vectorised_store",
}


def marks_of(name: str, engine: str) -> list[pytest.MarkDecorator]:
    never = _NEVER | (_NOT_WITH_MTE if engine == "mte" else {})
    emulated = _REAL_KERNEL | (_REAL_KERNEL_FOR_MTE if engine == "mte" else {})
    if name in never:
        return [pytest.mark.skip(reason=never[name])]
    return [pytest.mark.real_kernel(emulated[name])] if name in emulated else []


def named_cases() -> set[str]:
    tables = FEATURES, FOUND_BY_PADDING, _NEVER, _NOT_WITH_MTE, _REAL_KERNEL, _REAL_KERNEL_FOR_MTE
    return set().union(*tables)
