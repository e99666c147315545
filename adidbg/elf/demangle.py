"""Demangles C++ and Rust linkage names."""

import re
from collections.abc import Callable
from functools import cache, lru_cache

_RUST_LEGACY = re.compile(r"_ZN.*17h[0-9a-f]{16}E")
_RUST_HASH = re.compile(r"::h[0-9a-f]{16}$|(?<=\w)\[[0-9a-f]{8,16}\]")
_RUST_ESCAPE = re.compile(r"(?:(?<![^:])_)?\$(SP|BP|RF|LT|GT|LP|RP|C|u[0-9a-f]{2,4})\$")
_RUST_SIGNS = {
    "SP": "@",
    "BP": "*",
    "RF": "&",
    "LT": "<",
    "GT": ">",
    "LP": "(",
    "RP": ")",
    "C": ",",
}


@lru_cache(maxsize=4096)
def demangle(name: str) -> str | None:
    """None if the name is not mangled, or if nothing on this machine can read it."""
    if name.startswith("_Z"):
        plain = _cxa_demangler()(name) or _cxxfilt(name)
        return _tidy_rust(plain) if plain and _RUST_LEGACY.fullmatch(name) else plain
    if re.match(r"_R[CINMXY]", name):
        plain = _cxxfilt(name)
        return plain and _RUST_HASH.sub("", plain)
    return None


def _tidy_rust(name: str) -> str:
    """Rust's older scheme is C++'s, with a hash at the end and escapes for punctuation."""
    name = _RUST_HASH.sub("", name).replace("..", "::")
    return _RUST_ESCAPE.sub(lambda m: _RUST_SIGNS.get(m[1]) or chr(int(m[1][1:], 16)), name)


@cache
def _cxa_demangler() -> Callable[[str], str | None]:
    try:
        import ctypes

        function = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
        free = ctypes.CDLL(None).free
    except (ImportError, OSError, AttributeError):
        return lambda name: None
    function.argtypes = (ctypes.c_char_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
    function.restype = ctypes.c_void_p
    free.argtypes = (ctypes.c_void_p,)

    def call(name: str) -> str | None:
        result = function(name.encode(errors="replace"), None, None, None)
        if not result:
            return None
        text = ctypes.string_at(result).decode(errors="replace")
        free(result)
        return text

    return call


def _cxxfilt(name: str) -> str | None:
    import subprocess

    try:
        result = subprocess.run(
            ["c++filt"], input=name, capture_output=True, errors="replace", timeout=5, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    plain = result.stdout.strip()
    return plain if plain and plain != name else None
