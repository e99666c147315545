"""The numbers that the DWARF standard and its GNU extensions assign.

They are plain integers in namespaces, not enums, since the loops that use them are hot.
"""

from typing import Final


class DieTag:
    ARRAY = 0x01
    CLASS = 0x02
    ENUMERATION = 0x04
    FORMAL_PARAMETER = 0x05
    LEXICAL_BLOCK = 0x0B
    MEMBER = 0x0D
    POINTER = 0x0F
    REFERENCE = 0x10
    STRUCTURE = 0x13
    SUBROUTINE = 0x15
    TYPEDEF = 0x16
    UNION = 0x17
    INHERITANCE = 0x1C
    INLINED_SUBROUTINE = 0x1D
    MODULE = 0x1E
    SUBRANGE = 0x21
    BASE = 0x24
    CATCH_BLOCK = 0x25
    CONST = 0x26
    ENUMERATOR = 0x28
    SUBPROGRAM = 0x2E
    TEMPLATE_TYPE = 0x2F
    TRY_BLOCK = 0x32
    VARIABLE = 0x34
    VOLATILE = 0x35
    RESTRICT = 0x37
    NAMESPACE = 0x39
    RVALUE_REFERENCE = 0x42
    ATOMIC = 0x47


class At:
    SIBLING = 0x01
    LOCATION = 0x02
    NAME = 0x03
    BYTE_SIZE = 0x0B
    BIT_SIZE = 0x0D
    STMT_LIST = 0x10
    LOW_PC = 0x11
    HIGH_PC = 0x12
    LANGUAGE = 0x13
    COMP_DIR = 0x1B
    CONST_VALUE = 0x1C
    UPPER_BOUND = 0x2F
    ABSTRACT_ORIGIN = 0x31
    ARTIFICIAL = 0x34
    COUNT = 0x37
    DATA_MEMBER_LOCATION = 0x38
    DECL_LINE = 0x3B
    DECLARATION = 0x3C
    ENCODING = 0x3E
    FRAME_BASE = 0x40
    SPECIFICATION = 0x47
    TYPE = 0x49
    VIRTUALITY = 0x4C
    RANGES = 0x55
    CALL_FILE = 0x58
    CALL_LINE = 0x59
    LINKAGE_NAME = 0x6E
    STR_OFFSETS_BASE = 0x72
    ADDR_BASE = 0x73
    RNGLISTS_BASE = 0x74
    DWO_NAME = 0x76
    ALIGNMENT = 0x88
    DEFAULTED = 0x8B
    LOCLISTS_BASE = 0x8C
    MIPS_LINKAGE_NAME = 0x2007
    GNU_DWO_NAME = 0x2130
    GNU_DWO_ID = 0x2131
    GNU_RANGES_BASE = 0x2132
    GNU_ADDR_BASE = 0x2133


class Form:
    ADDR = 0x01
    BLOCK2 = 0x03
    BLOCK4 = 0x04
    DATA2 = 0x05
    DATA4 = 0x06
    DATA8 = 0x07
    STRING = 0x08
    BLOCK = 0x09
    BLOCK1 = 0x0A
    DATA1 = 0x0B
    FLAG = 0x0C
    SDATA = 0x0D
    STRP = 0x0E
    UDATA = 0x0F
    REF_ADDR = 0x10
    REF1 = 0x11
    REF2 = 0x12
    REF4 = 0x13
    REF8 = 0x14
    REF_UDATA = 0x15
    INDIRECT = 0x16
    SEC_OFFSET = 0x17
    EXPRLOC = 0x18
    FLAG_PRESENT = 0x19
    STRX = 0x1A
    ADDRX = 0x1B
    REF_SUP4 = 0x1C
    STRP_SUP = 0x1D
    DATA16 = 0x1E
    LINE_STRP = 0x1F
    REF_SIG8 = 0x20
    IMPLICIT_CONST = 0x21
    LOCLISTX = 0x22
    RNGLISTX = 0x23
    REF_SUP8 = 0x24
    STRX1 = 0x25
    STRX2 = 0x26
    STRX3 = 0x27
    STRX4 = 0x28
    ADDRX1 = 0x29
    ADDRX2 = 0x2A
    ADDRX3 = 0x2B
    ADDRX4 = 0x2C
    GNU_ADDR_INDEX = 0x1F01
    GNU_STR_INDEX = 0x1F02
    GNU_REF_ALT = 0x1F20
    GNU_STRP_ALT = 0x1F21


class Encoding:
    BOOLEAN, FLOAT, SIGNED, SIGNED_CHAR = 0x02, 0x04, 0x05, 0x06


class UnitType:
    COMPILE = 1
    TYPE = 2
    SKELETON = 4
    SPLIT_COMPILE = 5
    SPLIT_TYPE = 6


class ListEntry:
    """The kinds of entry in a list of locations. Those of a list of ranges lack DEFAULT."""

    END, BASE_X, X_X, X_LENGTH, OFFSETS, DEFAULT, BASE, START_END, START_LENGTH = range(9)


class Cfa:
    """Call-frame instructions. The last three keep an operand in their low six bits."""

    NOP = 0x00
    ADVANCE_LOC1, ADVANCE_LOC2, ADVANCE_LOC4 = range(0x02, 0x05)
    OFFSET_EXTENDED, RESTORE_EXTENDED, UNDEFINED, SAME_VALUE, REGISTER = range(0x05, 0x0A)
    REMEMBER_STATE, RESTORE_STATE = range(0x0A, 0x0C)
    DEF_CFA, DEF_CFA_REGISTER, DEF_CFA_OFFSET, DEF_CFA_EXPRESSION, EXPRESSION = range(0x0C, 0x11)
    OFFSET_EXTENDED_SF, DEF_CFA_SF, DEF_CFA_OFFSET_SF = range(0x11, 0x14)
    VAL_OFFSET, VAL_OFFSET_SF, VAL_EXPRESSION = range(0x14, 0x17)
    AARCH64_NEGATE_RA_STATE, GNU_ARGS_SIZE = 0x2D, 0x2E
    ADVANCE_LOC, OFFSET, RESTORE = 0x40, 0x80, 0xC0


class DwOp:
    """The operations of expressions."""

    ADDR, DEREF, CONST8U = 0x03, 0x06, 0x0E
    CONST1U, CONST2U, CONST4U, CONSTU, CONSTS, STACK_VALUE = 0x08, 0x0A, 0x0C, 0x10, 0x11, 0x9F
    AND, MINUS, MUL, PLUS, PLUS_UCONST, SHL, GE = 0x1A, 0x1C, 0x1E, 0x22, 0x23, 0x24, 0x2A
    LIT0, REG0, BREG0 = 0x30, 0x50, 0x70  # each is the first of 32
    FBREG, PIECE, CALL_FRAME_CFA = 0x91, 0x93, 0x9C
    FORM_TLS_ADDRESS, GNU_PUSH_TLS_ADDRESS = 0x9B, 0xE0
    ADDRX, GNU_ADDR_INDEX = 0xA1, 0xFB


class LineOp:
    EXTENDED: Final = 0
    COPY: Final = 1
    ADVANCE_PC: Final = 2
    ADVANCE_LINE: Final = 3
    SET_FILE: Final = 4
    SET_COLUMN: Final = 5
    NEGATE_STMT: Final = 6
    CONST_ADD_PC: Final = 8
    FIXED_ADVANCE_PC: Final = 9
    SET_PROLOGUE_END: Final = 10


class ExtendedLineOp:
    END_SEQUENCE: Final = 1
    SET_ADDRESS: Final = 2


class LineContent:
    PATH = 1
    DIRECTORY_INDEX = 2


# C89, C, C99, C11, C17 and assembler: their names are complete as they stand.
UNSCOPED_LANGUAGES = frozenset({0x01, 0x02, 0x0C, 0x1D, 0x2C, 0x8001})
