"""The AArch64 decoder agrees with objdump, on real libraries and on random words."""

import random
import re
from array import array
from pathlib import Path

import pytest
from support.arm import CROSS_SYSROOT
from support.programs import run

from adidbg.arch.aarch64 import decode
from adidbg.arch.aarch64.access import Exclusive, Extent, access_of, is_zero_block, may_access
from adidbg.elf.elffile import ElfFile
from adidbg.paths import IS_ARM_HOST

LIBRARIES = Path("/usr/lib/aarch64-linux-gnu") if IS_ARM_HOST else CROSS_SYSROOT / "lib"
WIDTHS = {"b": 1, "h": 2, "w": 4, "s": 4, "x": 8, "d": 8, "q": 16}
EXTENSIONS = {"uxtw": 2, "lsl": 3, "sxtw": 6, "sxtx": 7}
OPERAND = re.compile(
    r"\[(?P<base>x\d+|sp|z\d+\.\w)(, #(?P<offset>-?\d+)(?P<vectors>, mul vl)?"
    r"|, (?P<index>[xwz]\w+(\.\w)?)(, (?P<extension>\w+)( #(?P<shift>\d))?)?)?\]"
)
NO_ACCESS = re.compile(r"adr|r?prf\w+|ldnf1\w+|(ld|stz?2?)gm?|(cpyf?|setg?)[me]\w*")
ATOMIC = re.compile(r"cas|swp|(ld|st)(add|clr|eor|set|[su]m(ax|in))")


def disassembled(words, folder):
    """Each word that objdump knows, with its address, mnemonic and operands."""
    (folder / "words").write_bytes(array("I", words).tobytes())
    command = "aarch64-linux-gnu-objdump", "-Dz", "-b", "binary", "-m", "aarch64", folder / "words"
    lines = re.findall(r"(\w+):\t(\w{8}) \t([a-z]\S*)\t?(.*)", run(command, check=True).stdout)
    return [(int(word, 16), int(at, 16), *text) for at, word, *text in lines]


def number(register):
    return 31 if register in ("sp", "xzr", "wzr") else int(register[1:].partition(".")[0])


def register_count(registers):
    listed = re.findall(r"[vz](\d+)", registers.partition("}")[0])
    return (int(listed[1]) - int(listed[0])) % 32 + 1 if "-" in registers else len(listed)


def fixed_size(mnemonic, registers):
    if "64b" in mnemonic:
        return 64
    if registers.startswith("{z"):
        return {"ld1rq": 16, "ld1ro": 32}.get(mnemonic[:5]) or WIDTHS[mnemonic[-1]]
    if registers.startswith("{"):
        lanes, element = re.search(r"\.(\d*)(\w)", registers).groups()
        lanes = 1 if mnemonic.endswith("r") else int(lanes or 1)
        return register_count(registers) * lanes * WIDTHS[element]
    count = 2 if re.fullmatch(r"casp\w*|(ld|st)(n|a?x|lx|g)?p(sw)?", mnemonic) else 1
    if mnemonic[-1] in "bhw" and mnemonic != "ldrab":
        return count * WIDTHS[mnemonic[-1]]
    return count * WIDTHS[registers.rstrip(", ").split(", ")[-1][0]]


def disagreement(word, mnemonic, operands):
    access, operand = access_of(word), OPERAND.search(operands)
    if mnemonic == "dc":
        return is_zero_block(word) != operands.startswith("zva")
    if operand is None or NO_ACCESS.fullmatch(mnemonic):
        return access is not None
    if access is None or not may_access(word):
        return True
    registers = operands[: operand.start()]
    if "za" in registers:
        return access.extent is not Extent.MATRIX
    if access.writes != bool(mnemonic[:2] != "ld" or ATOMIC.match(mnemonic)):
        return True
    if re.search(r"z\d", operand[0]):
        return access.extent is not Extent.SCATTERED
    if access.base != number(operand["base"]):
        return True
    if mnemonic.startswith(("cpy", "set")):
        source = re.findall(r"\[(\w+)\]", operands)[1:] or ["xzr"]
        return (access.extent, access.indexed_by) != (Extent.COPY, number(source[0]))
    if access.indexed_by != number(operand["index"] or "xzr"):
        return True
    extension = EXTENSIONS[operand["extension"] or "lsl"], int(operand["shift"] or 0)
    if access.indexed_by != 31 and (access.extension, access.shift) != extension:
        return True
    offset = int(operand["offset"] or 0)
    if re.match(r"\{?[zp]\d", registers) and not mnemonic.startswith("ld1r"):
        element = re.search(r"\.(\w)", registers)
        is_whole = registers[0] == "z" or (element and WIDTHS[element[1]] == WIDTHS[mnemonic[-1]])
        if register_count(registers) > 1 or (offset and not is_whole):
            return access.extent is not Extent.SCALABLE
        return (access.extent, access.offset) != (Extent.VECTOR, offset)
    exclusive = None
    if re.match(r"(lda?|stl?)x[rp]", mnemonic):
        exclusive = Exclusive.LOAD if mnemonic[0] == "l" else Exclusive.STORE
    expected = Extent.FIXED, fixed_size(mnemonic, registers), offset, exclusive
    return (access.extent, access.size, access.offset, access.exclusive) != expected


@pytest.fixture(scope="module")
def instructions(tmp_path_factory):
    words = set()
    for name in "libc.so.6", "libstdc++.so.6":
        image = ElfFile.load(str(LIBRARIES / name))
        text = image.loaded_section(".text")
        words.update(array("I", image.read(text.start, len(text))))
    # Every opcode, with three different even registers.
    words.update(
        top << 21 | 2 << 16 | low << 10 | 4 << 5 | 6 for top in range(2048) for low in range(64)
    )
    chance = random.Random(1)
    for _ in range(50_000):
        word = chance.getrandbits(32)
        # Many forms have all ones or all zeros in some fields.
        words.update((word, word | 0x1F_7C00, word | 0x1F_0000, word & ~0x1F_0000))
    return disassembled(sorted(words), tmp_path_factory.mktemp("words"))


def test_memory_operands(instructions):
    wrong = {
        mnemonic: f"{word:08x} {operands}: {access_of(word)}"
        for word, _, mnemonic, operands in instructions
        if disagreement(word, mnemonic, operands)
    }
    assert wrong == {}
    seen = {mnemonic for _, _, mnemonic, _ in instructions}
    assert {"ldxp", "casp", "ldapur", "ldraa", "ld3r", "ld1rqw", "st4d", "cpyp", "setp"} <= seen


def test_targets_and_computed_addresses(instructions):
    for word, address, mnemonic, operands in instructions:
        shown = re.search(r"(^|, )0x(\w+)", operands) if mnemonic != "prfm" else None
        found = None
        if (distance := decode.branch_distance(word)) is not None:
            found = address + decode.SIZE * distance
        elif decode.is_adr(word) or decode.is_adrp(word):
            found = decode.computed_address(word, address)
        elif decode.is_literal_load(word):
            found = decode.literal(word, address).start
        assert (found and found % (1 << 64)) == (shown and int(shown[2], 16)), (mnemonic, operands)


def test_flow(instructions):
    for word, _, mnemonic, _ in instructions:
        assert decode.is_call(word) == bool(re.fullmatch(r"bl(r\w*)?", mnemonic)), mnemonic
        assert decode.ends_flow(word) == bool(re.fullmatch(r"b|brk|br(a[ab]z?)?|ret\w*", mnemonic))
        assert decode.is_system_call(word) == (mnemonic == "svc")
        assert decode.is_unallocated(word) == (mnemonic == "udf"), mnemonic


def test_a_register_that_is_said_to_be_overwritten_is_a_destination(instructions):
    for word, _, mnemonic, operands in instructions:
        if decode.overwrites(word, register := word & 31) and register != 31:
            assert re.match(rf"[xw]{register}\b", operands), (mnemonic, operands)
            assert not re.match(r"st|movk|bf|cc?m|tst|rmif", mnemonic), (mnemonic, operands)
