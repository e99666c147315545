"""Reports as JSON values. docs/run.md has the schema."""

from _json import encode_basestring_ascii

from adidbg.lean import TYPE_CHECKING
from adidbg.outcome import Coverage, Report

if TYPE_CHECKING:
    from adidbg.model import Blame, Block, Crash, Frame, HeapError, Leak, Stack, Unwritten

SCHEMA = 1

Object = dict[str, object]


def frame_json(frame: "Frame") -> Object:
    return {
        "function": frame.function,
        "file": frame.file,
        "line": frame.line,
        "module": frame.module,
        "pc": hex(frame.pc),
        "offset": None if frame.offset is None else hex(frame.offset),
        "inlined": frame.inlined,
        "symbol": frame.symbol,
        "wrapper": frame.wrapper,
        **({"interrupted": True} if frame.interrupted else {}),
    }


def site_json(stack: "Stack | None") -> Object:
    """`site`, and `caller` if that is a wrapper."""
    frames = {"site": stack and stack.site, "caller": stack and stack.caller}
    return {
        name: {"function": frame.function, "file": frame.file, "line": frame.line}
        if frame
        else None
        for name, frame in frames.items()
    }


def stack_json(stack: "Stack | None") -> list[Object] | None:
    return None if stack is None else [frame_json(frame) for frame in stack.frames]


def type_json(typed: "Block | Leak") -> Object:
    return {"type": typed.type, "type_guess": typed.type_guess} if typed.type else {}


def block_json(block: "Block | None", address: int | None = None) -> Object | None:
    """`offset` is that of `address` from the block's start."""
    if block is None:
        return None
    return {
        "serial": block.serial,
        "address": hex(block.address),
        "size": block.size,
        "offset": None if address is None else block.offset_of(address),
        "version": block.version,
        "state": block.state,
        "family": block.family.name.lower(),
        "pool": block.pool,
        "alignment": block.alignment,
        **type_json(block),
        **site_json(block.allocated),
        "allocated": stack_json(block.allocated),
        "allocated_thread": block.allocated.thread if block.allocated else None,
        "freed": stack_json(block.freed),
        "freed_thread": block.freed.thread if block.freed else None,
        "moved_to": block.moved_to,
        "moved_to_address": hex(block.successor.address) if block.successor else None,
        "moved_to_size": block.successor.size if block.successor else None,
    }


def _thread_json(stack: "Stack") -> Object:
    started = stack.started
    return {
        "thread": stack.thread,
        "name": stack.thread_name,
        "started": stack_json(started),
        "started_thread": started.thread if started else None,
        "started_thread_name": started.thread_name if started else None,
    }


def blame_json(address: int, blame: "Blame", *stacks: "Stack") -> Object:
    """`threads` has those of `stacks` too."""
    return {
        "block": block_json(blame.block, address),
        "owner": block_json(blame.owner, address),
        "alternative": block_json(blame.alternative, address),
        "doubt": blame.doubt.value if blame.doubt else None,
        "threads": [_thread_json(each) for each in blame.threads(*stacks)],
    }


def _unwritten_json(unwritten: "Unwritten") -> Object:
    return {
        "use": unwritten.use.value,
        "field": unwritten.field,
        "loaded_from": hex(unwritten.loaded_from),
        "load": stack_json(unwritten.load),
        "origin_lost": unwritten.is_origin_lost,
    }


def error_json(error: "HeapError") -> Object:
    access = error.access
    return {
        "kind": error.kind.name,
        "stale": error.stale,
        "count": error.times,
        "pid": error.pid,
        "thread": error.stack.thread,
        "thread_name": error.stack.thread_name,
        "command": list(error.command),
        "access": {
            "operation": access.operation.name.lower(),
            "address": hex(access.address),
            "size": access.size,
            "first_bad_byte": hex(access.bad),
            "pointer_version": access.pointer_version,
            "memory_version": access.memory_version,
            "routine": access.routine,
            "system_call": access.system_call,
            "in_padding": access.in_padding,
            "alignment": access.alignment,
            "source": None if access.source is None else hex(access.source),
        },
        "stack": stack_json(error.stack),
        **blame_json(access.address, error.blame, error.stack),
        "marked": stack_json(error.marked),
        "lines": [line._asdict() for line in error.lines],
        **({"unwritten": _unwritten_json(error.unwritten)} if error.unwritten else {}),
    }


def crash_json(crash: "Crash") -> Object:
    return {
        "signal": crash.signal,
        "address": hex(crash.address),
        "pid": crash.pid,
        "thread": crash.stack.thread,
        "thread_name": crash.stack.thread_name,
        "threads": [_thread_json(crash.stack)] if crash.stack.thread else [],
        "command": list(crash.command),
        "stack": stack_json(crash.stack),
    }


def leak_json(leak: "Leak") -> Object:
    return {
        "kind": "MLK",
        "bytes": leak.size,
        "blocks": leak.blocks,
        "direct": leak.direct,
        **({"held": leak.held} if leak.held else {}),
        **type_json(leak),
        "allocated": stack_json(leak.allocated),
        "serials": list(leak.serials),
        "pid": leak.pid,
        "command": list(leak.command),
    }


def coverage_json(coverage: Coverage) -> Object:
    return {
        "blocks": coverage.blocks,
        "processes": coverage.processes,
        "sites": coverage.sites,
        "checked": coverage.checked,
        "never_ran": coverage.never_ran,
        "own_sites": coverage.own.sites,
        "own_checked": coverage.own.checked,
        "guard_pages": coverage.engine == "guard",
        "engine": coverage.engine,
        "modules": [module._asdict() | {"own": module.own} for module in coverage.modules],
    }


def report_json(report: Report) -> Object:
    return {
        "schema": SCHEMA,
        "command": list(report.command),
        "exit": report.exit._asdict() if report.exit else None,
        "seed": report.seed,
        "failure": report.failure,
        "errors": [error_json(error) for error in report.errors],
        "crashes": [crash_json(crash) for crash in report.crashes],
        "leaks": None if report.leaks is None else [leak_json(leak) for leak in report.leaks],
        "coverage": coverage_json(report.coverage),
        "warnings": list(report.warnings),
        "notes": list(report.notes),
        "summary": {
            "unique": report.unique,
            "total": report.total,
            "suppressed": report.suppressed,
        },
    }


def dumps(value: object, newline: str = "\n") -> str:
    """As `json.dumps` with `indent=1`, but for floats. Importing `json` would slow a short run."""
    inner = newline + " "
    if isinstance(value, dict):
        items = [f"{inner}{dumps(key)}: {dumps(each, inner)}" for key, each in value.items()]
        return "{" + ",".join(items) + newline + "}" if items else "{}"
    if isinstance(value, list):
        items = [inner + dumps(each, inner) for each in value]
        return "[" + ",".join(items) + newline + "]" if items else "[]"
    if isinstance(value, str):
        return encode_basestring_ascii(value)
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int):
        return int.__repr__(value)
    raise TypeError(f"a {type(value).__name__} cannot be written as JSON")


def report_text(report: Report) -> str:
    return dumps(report_json(report))
