"""Finds Valgrind's client requests in a module, without decoding it."""

from collections.abc import Iterator

from adidbg.abi.patch import Trait
from adidbg.arch.x86_64.decode import CLIENT_REQUEST
from adidbg.elf.elffile import ElfFile
from adidbg.patch.text import Text


def client_requests(image: ElfFile) -> Iterator[int]:
    """Their addresses. The sequence is too long to occur by chance."""
    for segment in image.segments:
        at = segment.offset
        end = at + (segment.end - segment.address if segment.executable else 0)
        while (at := image.data.find(CLIENT_REQUEST, at, end)) >= 0:
            yield segment.address + at - segment.offset
            at += len(CLIENT_REQUEST)


def with_client_requests(text: Text, requests: list[int]) -> set[int]:
    """Functions, by index."""
    return {index for index in map(text.function_at, requests) if index is not None}


def request_traits(requests: list[int], hooked: int) -> Trait:
    return Trait.MISSES_REQUESTS if hooked < len(requests) else Trait(0)
