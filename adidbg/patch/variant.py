"""The options that decide what a module's patch holds. Every start imports this."""

from adidbg.lean import Enum, NamedTuple


class Checks(Enum):
    ALL = "all"
    WRITES = "writes"
    HEAP = "heap"  # as NONE, and the allocator is intercepted
    NONE = "none"  # system calls and client requests are hooked, and nothing else


_BYTES_PER_SITE = {Checks.ALL: 24, Checks.WRITES: 72}


def sites_in(size: int, checks: Checks) -> int:
    """An estimate for so many bytes of code that has not been decoded, rounded up."""
    return -(-size // _BYTES_PER_SITE[checks]) if checks in _BYTES_PER_SITE else 0


class Variant(NamedTuple):
    function_copies: bool  # otherwise trampolines, as debuggers need
    gs: bool  # the short check, which needs that register and BMI2
    checks: Checks
    # For testing the patcher: function copies fill all that it believes dead with garbage.
    poisoned: bool = False
    marks: bool = False  # of unwritten bytes, which are at the base of gs
    arm: bool = False  # only names the cache; a file's own machine chooses the patcher
    emulated_tags: bool = False  # MTE in qemu-user, whose `dc zva` then takes no tagged pointer

    @property
    def can_be_lazy(self) -> bool:
        return self.function_copies and self.checks in (Checks.ALL, Checks.WRITES)

    @property
    def name(self) -> str:
        """Short, and safe in a file name."""
        shape = ("copies" if self.function_copies else "trampolines") + "-poisoned" * self.poisoned
        shape += "-marks" * self.marks + "-emulated" * self.emulated_tags
        return f"{shape}-{'gs' if self.gs else 'portable'}-{self.checks.value}"


def has_bmi2() -> bool:
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
            flags = next((line for line in lines if line.startswith("flags")), "")
    except OSError:
        return False
    return "bmi2" in flags.split()
