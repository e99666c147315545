"""The options that decide what a module's patch holds. Every start imports this."""

from adidbg.lean import Enum, NamedTuple

_ZEN_3_FAMILY = 0x19
_MICROCODED_PEXT_VENDORS = ("AuthenticAMD", "HygonGenuine")


class Checks(Enum):
    ALL = "all"
    WRITES = "writes"
    HEAP = "heap"  # as NONE, and the allocator is intercepted
    NONE = "none"  # system calls are hooked, and nothing else


class Variant(NamedTuple):
    function_copies: bool  # otherwise trampolines, as debuggers need
    pext: bool
    checks: Checks
    # For testing the patcher: function copies fill all that it believes dead with garbage.
    poisoned: bool = False

    @property
    def can_be_lazy(self) -> bool:
        return self.function_copies and self.checks in (Checks.ALL, Checks.WRITES)

    @property
    def name(self) -> str:
        """Short, and safe in a file name."""
        shape = ("copies" if self.function_copies else "trampolines") + "-poisoned" * self.poisoned
        return f"{shape}-{'pext' if self.pext else 'plain'}-{self.checks.value}"


def fast_pext() -> bool:
    """Whether this processor has `pext` in hardware. AMD's took hundreds of cycles before Zen 3."""
    fields = {}
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
            for line in lines:
                name, _, value = line.partition(":")
                fields[name.strip()] = value.strip()
                if "flags" in fields:
                    break
    except OSError:
        return False
    if "bmi2" not in fields.get("flags", "").split():
        return False
    if fields.get("vendor_id") not in _MICROCODED_PEXT_VENDORS:
        return True
    family = fields.get("cpu family", "")
    return family.isdigit() and int(family) >= _ZEN_3_FAMILY
