"""The user's options for checking, and the environment that passes them to the runtime."""

import os

from adidbg.abi.launch import (
    HAS_FILL,
    SETTINGS_VARIABLE,
    SKIP_BY_ARGUMENT,
    SKIP_BY_PATH,
    OptionFlag,
    Settings,
)
from adidbg.abi.layout import pack
from adidbg.errors import AdidbgError, NotOnArm
from adidbg.lean import Mapping, NamedTuple, Sequence, suppress
from adidbg.patch.variant import Checks, Variant, has_bmi2
from adidbg.paths import IS_ARM_HOST

DEBUGGERS = ("gdb", "lldb")


def has_mte() -> bool:
    """Whether this processor has Arm's memory tags, and the kernel lets programs use them."""
    with suppress(OSError), open("/proc/cpuinfo", "rb") as lines:
        return b"mte" in next((line for line in lines if line.startswith(b"Features")), b"").split()
    return False


class LeakRules(NamedTuple):
    """Memcheck's way with leaks, in which every live block is one of four kinds of leak."""

    shown: Sequence[str] = ()  # kinds
    errors: Sequence[str] = ()
    heuristics: Sequence[str] = ()  # by which a pointer into a block counts as one to its start
    libraries: Sequence[str] = ()  # "libc" and "cxx": what these keep for themselves is left out
    # The only program of the system's whose leaks and uses of unwritten bytes count, by its real
    # path; None if all do.
    system_program: str | None = None


class Config(NamedTuple):
    checks: Checks = Checks.ALL
    frames: int = 24
    history: int = 0  # the runtime chooses
    quarantine: int = 16 << 20
    seed: int = 0
    children: bool = True
    quiet: bool = False
    zerofill: bool = False
    annotations: bool = True
    gs: bool = True  # checks may use that register
    leaks: bool = False
    uninit: bool = False
    only: Sequence[str] = ()  # globs of programs
    skip_modules: Sequence[str] = ()  # globs
    suppressions: Sequence[str] = ()  # paths
    alloc_fns: Sequence[str] = ()  # globs
    debug_dirs: Sequence[str] = ()
    max_errors: int = 0  # no limit
    engine: str = "inline"
    guard_side: str = "after"
    track: str = "runtime"
    on_error: str = "continue"  # or "abort", "exit", "dump", or one of DEBUGGERS
    dump: str | None = None  # where the core of the first error goes
    error_status: int = 0  # of a run with errors; 0 leaves it the program's
    emulator: Sequence[str] = ()  # the command that runs an AArch64 program
    sysroot: str | None = None  # its real path, if there is an emulator
    # Only adidbg-valgrind sets these.
    skip_paths: Sequence[str] = ()  # globs of programs that are executed unchecked
    skip_arguments: Sequence[str] = ()  # likewise, of any of their arguments
    malloc_fill: int | None = None  # a byte
    free_fill: int | None = None
    mismatches: bool = True  # FMM is reported
    leak_rules: LeakRules | None = None

    @property
    def asks_actions(self) -> bool:
        return self.on_error != "continue" or self.dump is not None

    @property
    def is_arm(self) -> bool:
        return IS_ARM_HOST or bool(self.emulator)

    @property
    def guards(self) -> bool:
        return self.engine == "guard"

    @property
    def needs_debugger(self) -> str | None:
        """The option that does, if any."""
        if self.engine in ("step", "watch"):
            return f"--engine {self.engine}"
        return "--track breakpoints" if self.track == "breakpoints" else None

    @property
    def obstacle_to_uninit(self) -> str | None:
        """The option that rules it out, if any."""
        obstacles = {
            "AArch64": self.is_arm,
            f"--engine {self.engine}": self.engine != "inline",
            f"--track {self.track}": self.track != "runtime",
            f"--checks {self.checks.value}": self.checks is not Checks.ALL,
            "--no-gs": not self.gs,
            "--zerofill": self.zerofill,
        }
        return next((option for option, applies in obstacles.items() if applies), None)

    def _refuse_on_arm(self) -> None:
        if self.uninit:
            raise NotOnArm("--uninit", "leave it out")
        if self.engine not in ("inline", "mte"):
            raise NotOnArm(f"--engine {self.engine}", "use --engine inline or mte")
        if self.track != "runtime":
            raise NotOnArm(f"--track {self.track}", "leave it out")
        if self.emulator and self.on_error in DEBUGGERS:
            raise AdidbgError(
                f"--on-error {self.on_error} does not work with --emulator",
                "use --on-error abort, or debug on an Arm machine",
            )
        if self.on_error == "lldb":
            raise NotOnArm("--on-error lldb", "use --on-error gdb")
        if self.emulator and (self.dump or self.on_error == "dump"):
            raise AdidbgError(
                f"{'--dump' if self.dump else '--on-error dump'} does not work with --emulator,"
                " where the core would be the emulator's",
                "leave it out, or run on an Arm machine",
            )
        if self.engine == "mte" and not (self.emulator or has_mte()):
            raise AdidbgError(
                "--engine mte needs Arm's memory tags, which this processor or kernel lacks",
                "use --engine inline",
            )

    def consistent(self) -> "Config":
        if self.is_arm:
            self._refuse_on_arm()
        elif self.engine == "mte":
            raise AdidbgError(
                "--engine mte does not work on x86-64, which has no memory tags",
                "use --engine inline; for an AArch64 program, add --emulator qemu-aarch64",
            )
        if self.uninit and (option := self.obstacle_to_uninit):
            raise AdidbgError(f"--uninit does not work with {option}", "leave one of them out")
        return self

    def variant(self, *, debugger: bool = False) -> Variant:
        """Debuggers get the portable check: some can neither set gs nor record BMI2."""
        copies = not (debugger or self.needs_debugger or self.on_error in DEBUGGERS)
        is_inline = self.engine == "inline"
        return Variant(
            function_copies=copies,
            gs=copies and is_inline and self.gs and not self.is_arm and has_bmi2(),
            checks=self.checks if is_inline else Checks.HEAP,
            marks=self.uninit,
            arm=self.is_arm,
            emulated_tags=bool(self.emulator) and self.engine == "mte",
        )

    def settings(self, base: Settings, directory: str, prefix: str) -> str:
        """The value of the runtime's variable. `base` has the fields that are not options."""
        options = base.options | (OptionFlag.ZEROFILL if self.zerofill else 0)
        options |= 0 if self.annotations else OptionFlag.NO_ANNOTATIONS
        options |= OptionFlag.LEAKS if self.leaks else 0
        options |= OptionFlag.MTE if self.engine == "mte" else 0
        options |= OptionFlag.EMULATED if self.emulator else 0
        options |= OptionFlag.UNINIT if self.uninit else 0
        options |= OptionFlag.ASK_ON_ERROR if self.asks_actions else 0
        if self.variant(debugger=bool(options & OptionFlag.DEBUGGER)).gs:
            options |= OptionFlag.GS
        if self.needs_debugger:
            options |= OptionFlag.HEADLESS
        if self.guards:
            options |= OptionFlag.GUARD | (
                OptionFlag.GUARD_BEFORE if self.guard_side == "before" else 0
            )
        settings = base._replace(
            options=options | (OptionFlag.WRITES_ONLY if self.checks is Checks.WRITES else 0),
            frames=max(self.frames, self.uninit),  # the first tells the loader's own blocks
            history=self.history,
            quarantine=self.quarantine,
            seed=self.seed,
            error_status=self.error_status,
            malloc_fill=0 if self.malloc_fill is None else HAS_FILL | self.malloc_fill,
            free_fill=0 if self.free_fill is None else HAS_FILL | self.free_fill,
        )
        only = "".join(f"{glob}\n" for glob in self.only)
        skips = ((SKIP_BY_PATH, self.skip_paths), (SKIP_BY_ARGUMENT, self.skip_arguments))
        skip = "".join(f"{kind:c}{glob}\n" for kind, globs in skips for glob in globs)
        return (pack(settings) + os.fsencode(f"{directory}\0{prefix}\0{only}\0{skip}\0")).hex()


def checked_environment(base: Mapping[str, str], runtime: str, settings: str) -> dict[str, str]:
    """The variables to add to `base` so that a program is checked."""
    # Under another adidbg, two runtimes would fight over the same addresses.
    others = [
        entry
        for entry in base.get("LD_AUDIT", "").split(":")
        if entry and not os.path.basename(entry).startswith("libadidbg")
    ]
    return {
        "LD_AUDIT": ":".join([runtime, *others]),
        SETTINGS_VARIABLE: settings,
        # Always, since any child may turn out to be CPython, whose pools would hide its blocks.
        "PYTHONMALLOC": base.get("PYTHONMALLOC") or "malloc",
    }
