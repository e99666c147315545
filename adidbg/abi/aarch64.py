"""The address map of a checked process on AArch64, and the form of its stubs.

In that runtime's `abi.h`, a name here takes the place of the same name in another module.

  60 GiB    patch files; only a hint to the kernel, and not reserved
  124 GiB   STATE, with the same arrays as on x86-64
  256 GiB   the heap, 64 GiB of private memory

The map is fixed, since checks hold the shadow's address. It fits in 39 bits, and no kernel of a
wider configuration puts anything there.
"""

from adidbg.abi import memory_map as _shared
from adidbg.lean import Final

_KIB, _MIB, _GIB = 1 << 10, 1 << 20, 1 << 30

MACHINE: Final = 183  # EM_AARCH64
LARGEST_PAGE: Final = 64 * _KIB

# pointer = version << VERSION_SHIFT | HEAP_ADDRESS | offset. The processor ignores the top byte.
VERSION_SHIFT: Final = 56
HEAP_ADDRESS: Final = 256 * _GIB
HEAP_MARGIN: Final = 4 * _GIB  # reserved on both sides, for indices that are far out of bounds
STATE_ADDRESS: Final = 124 * _GIB  # so that one `movk` makes half of the shadow's address
SHADOW_ADDRESS: Final = STATE_ADDRESS + _shared.SHADOW_AT
DISPATCH_ADDRESS: Final = STATE_ADDRESS + _shared.DISPATCH_AT
PATCH_FILE_STRIDE: Final = 64 * _MIB
RESERVATION: Final = (
    HEAP_ADDRESS
    + _shared.HEAP_LIMIT
    + HEAP_MARGIN
    - STATE_ADDRESS
    + _shared.PATCH_BUDGET
    + 2 * _GIB
)

PC_BITS: Final = 48
FRAME_EXACT: Final = 1 << PC_BITS
FRAME_MODULE_SHIFT: Final = PC_BITS + 1

RED_ZONE: Final = 0
LINKS_BEFORE: Final = LARGEST_PAGE  # the stubs are aligned to it too, in the file and in memory
BRANCH_REACH: Final = 128 * _MIB

# Every edit is one instruction. With `to_stubs` it is a `b` or `bl`, which moves with the stubs. A
# fixup is the stub offset of a `b`, `bl` or `adrp` that leads into the module.
#
# The stubs have one part, or two if no place is within reach of every site. The first `cold` bytes
# run at stub offset 0. Any others run at `cold_at`, above the module, and `stubs_room` is then the
# end of those. Both are multiples of LARGEST_PAGE. Each part starts with ROUTINES_SIZE bytes of
# check routines.
ROUTINES_SIZE: Final = 4096

# A site is replaced by a `b` to a stub of this one form, at a multiple of its size:
#      0  stp x16, x17, [sp, #-STUB_FRAME]!      no other such word of the stubs is STUB_OPENING
#      4  str x30, [sp, #16]
#      8  add x16, ...                           the address, or as much of it as one word can say
#     12  bl a check routine
#     16  ldr x30, [sp, #16]
#     20  ldp x16, x17, [sp], #STUB_FRAME
#     24  the site's instruction
#     28  b the instruction after the site
# It has no Row and no Site: the runtime decodes the instruction.
#
# A routine changes only x16 and x17, and no flag. It returns if the address's top byte is 0, or if
#     (top byte << 8) + entry + address % LINE + size - 1 >> 7 == ENTRY_BIAS << 1
# where `entry` is the U16 at SHADOW_ADDRESS + 2 * (address % HEAP_LIMIT // LINE). Otherwise it
# jumps to `links.slow_path`, which returns in its place. The routine of `svc` and of a client
# request always does. A client request's site is the `orr` that ends Valgrind's sequence.
#
# The stub of an `svc` is followed by another whose instruction is `nop`. If the runtime has made
# the call itself, it returns into that one.
SITE_STUB_SIZE: Final = 32
STUB_FRAME: Final = 32
STUB_OPENING: Final = 0xA9BE_47F0
STUB_RETURN: Final = 16
STUB_INSTRUCTION: Final = 24

# Any other stub has Rows, in which x0 to x30 are 0 to 30 and `original` is in no order. The last is
# followed by a Row of NO_ORIGINAL. An intercepted function's stub puts the address of code that
# runs the original in x5, and jumps through x16 to the U64 at DISPATCH_ADDRESS + 8 * its
# Interceptor. For KEEP_REGISTERS it first stores x16, x17 and x5 in a frame of STUB_FRAME bytes, in
# that order, and puts the real Interceptor in x17. The runtime pops that frame.
