// The ways into and out of the runtime that C cannot express. See entry.h.
#include "arch/aarch64/frames.h"

    .arch armv8-a+sve

.macro label name
    .globl \name
    .hidden \name
\name:
.endm

.macro function name
    .p2align 4
    .type \name, %function
    label \name
    .cfi_startproc
.endm

.macro end_function name
    .cfi_endproc
    .size \name, . - \name
.endm

.macro open_frame size
    stp x29, x30, [sp, #-\size]!
    .cfi_def_cfa_offset \size
    .cfi_offset 29, -\size
    .cfi_offset 30, 8 - \size
    mov x29, sp
.endm

.macro close_frame size
    ldp x29, x30, [sp], #\size
    .cfi_def_cfa sp, 0
    .cfi_restore 29
    .cfi_restore 30
.endm

// `operation` is stp or ldp, for the registers from `first` to `last`, which lie in their order.
.altmacro
.macro one_pair operation, first, second, base
    \operation x\first, x\second, [sp, #\base + 8 * \first]
.endm
.macro pairs operation, first, last, base=0
    one_pair \operation, \first, %(\first + 1), \base
    .if \first + 1 < \last
    pairs \operation, %(\first + 2), \last, \base
    .endif
.endm

    .text

// Reached from a check routine. The C behind it uses no vector registers, so they need no saving.
// To an unwinder it was called by the site. x17 stands for the return address, since x30 may be the
// site's own. gdb ignores that choice, and needs a rule for the pc, which is number 32.
function slow_path_entry
    .cfi_return_column 17
    .cfi_undefined 17
    add x17, x30, #12           // the stub's last instruction, whose target follows the site
    ldr w16, [x17]
    sbfiz x16, x16, #2, #26
    add x16, x16, x17
    str x16, [sp, #24]
    .cfi_def_cfa_offset STUB_FRAME_SIZE
    .cfi_offset 16, -STUB_FRAME_SIZE
    .cfi_offset 30, 16 - STUB_FRAME_SIZE
    .cfi_offset 17, -8
    .cfi_offset 32, -8
label slow_path_entered
    sub sp, sp, #SAVED_SIZE
    .cfi_adjust_cfa_offset SAVED_SIZE
    pairs stp, 0, 15
    pairs stp, 18, 29
    .irp number, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,18,19,20,21,22,23,24,25,26,27,28,29
    .cfi_rel_offset \number, 8 * \number
    .endr
    ldp x0, x1, [sp, #SAVED_SIZE]
    stp x0, x1, [sp, #8 * 16]
    ldr x0, [sp, #SAVED_SIZE + 16]
    add x1, sp, #SAVED_SIZE + STUB_FRAME_SIZE
    stp x0, x1, [sp, #8 * 30]
    mrs x0, nzcv
    stp x0, x30, [sp, #8 * 32]
    mov x0, sp
    bl slow_path
leave_slow_path:
    ldp x0, x30, [sp, #8 * 32]
    msr nzcv, x0
    pairs ldp, 0, 15
    pairs ldp, 18, 29
    add sp, sp, #SAVED_SIZE
    .cfi_adjust_cfa_offset -SAVED_SIZE
    .irp number, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,18,19,20,21,22,23,24,25,26,27,28,29
    .cfi_restore \number
    .endr
    ret
label slow_path_entry_end
end_function slow_path_entry

function resume_on_stack
    .cfi_undefined 30
    mov x2, #SAVED_SIZE + STUB_FRAME_SIZE
    sub x19, x1, x2
    mov x1, x0
    mov x0, x19
    mov sp, x19
    bl copy_bytes
    b leave_slow_path
end_function resume_on_stack

// The kernel's handler for every signal that the program handles. It jumps to the program's
// handler, so that no frame of ours lies between that and the signal frame.
function signal_entry
    adr x16, __restore_rt       // the kernel gives these two only with SA_SIGINFO
    cmp x30, x16
    b.ne 2f
    mov x1, sp
    add x2, sp, #SIGNAL_CONTEXT
2:  open_frame 48
    stp x0, x1, [sp, #16]
    str x2, [sp, #32]
    mov x3, x30
    bl signal_arrived
    mov x16, x0
    ldp x0, x1, [sp, #16]
    ldr x2, [sp, #32]
    close_frame 48
    cbz x16, 1f
    br x16                      // through x16, which the handler's `bti c` accepts
1:  ret
end_function signal_entry

// DW_CFA_expression: the register is saved at sp + offset.
.macro in_context dwarf_register, offset
    .cfi_escape 0x10, \dwarf_register, 3, 0x8f, (\offset) & 0x7f | 0x80, (\offset) >> 7
.endm

// Where handlers return. Debuggers know a signal frame by this name.
.noaltmacro
    .p2align 4
    .cfi_startproc simple
    .cfi_signal_frame
    .cfi_return_column 17
    // DW_CFA_def_cfa_expression: the saved sp.
    .cfi_escape 0x0f, 4, 0x8f, SIGNAL_SP & 0x7f | 0x80, SIGNAL_SP >> 7, 0x06
    .irp number, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,18,19,20,21,22,23,24,25,26,27,28,29,30
    in_context \number, (SIGNAL_REGISTERS+8*\number)
    .endr
    in_context 17, (SIGNAL_SP+8)
    in_context 32, (SIGNAL_SP+8)
    .irp number, 8, 9, 10, 11, 12, 13, 14, 15
    in_context (64+\number), (SIGNAL_VECTORS+16*\number)
    .endr
    nop                         // unwinders look up the word before a return address
    .type __restore_rt, %function
label __restore_rt
    add x0, sp, #SIGNAL_CONTEXT
    bl signal_returning
    mov x8, #139                // rt_sigreturn
    svc #0
end_function __restore_rt
.altmacro

function call_on_stack
    open_frame 16
    .cfi_def_cfa_register 29
    mov sp, x2
    blr x1
    mov sp, x29
    close_frame 16
    ret
end_function call_on_stack

// See Interceptor.KEEP_REGISTERS. No allocator function has a fourth argument of its own here.
function keep_registers_entry
    .cfi_def_cfa_offset STUB_FRAME_SIZE
    stp x29, x30, [sp, #-176]!
    .cfi_adjust_cfa_offset 176
    .cfi_rel_offset 29, 0
    .cfi_rel_offset 30, 8
    pairs stp, 0, 15, 16
    str x18, [sp, #144]
    mov x3, x17
    add x4, sp, #16             // the place of x0
    bl run_interceptor
    pairs ldp, 0, 15, 16
    ldr x18, [sp, #144]
    ldp x29, x30, [sp], #176
    .cfi_adjust_cfa_offset -176
    .cfi_restore 29
    .cfi_restore 30
    ldr x5, [sp, #16]
    ldp x16, x17, [sp], #STUB_FRAME_SIZE
    .cfi_def_cfa_offset 0
    ret
end_function keep_registers_entry

// 16 bytes for each Interceptor, which pass its number as a seventh argument.
.macro numbered_entries name, handler
function \name
    .set number, 0
    .rept NUMBERED_ENTRIES
    mov x6, #number
    b \handler
    .p2align 4
    .set number, number + 1
    .endr
end_function \name
.endm

    numbered_entries observers, observe
    numbered_entries without_tag_checks, run_without_tag_checks

.macro each_sve_register operation
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
    \operation z\n, [x3, #\n, mul vl]
    .endr
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15
    \operation p\n, [x4, #\n, mul vl]
    .endr
.endm

.macro find_sve_area
    mov x3, sp
    addvl x4, x3, #16
    addvl x4, x4, #16
.endm

function with_sve_saved
    open_frame 16
    .cfi_def_cfa_register 29
    addvl sp, sp, #-32
    addvl sp, sp, #-3
    find_sve_area
    each_sve_register str
    rdffr p0.b
    str p0, [x4, #16, mul vl]
    mov x5, x1
    mov x1, sp
    rdvl x2, #1
    blr x5
    find_sve_area
    ldr p0, [x4, #16, mul vl]
    wrffr p0.b
    each_sve_register ldr
    mov sp, x29
    close_frame 16
    ret
end_function with_sve_saved

// These two touch no byte outside their ranges, and use no `dc zva`, which qemu mishandles.
function copy_bytes
    b 2f
1:  ldp x3, x4, [x1]
    ldp x5, x6, [x1, #16]
    add x1, x1, #32
    stp x5, x6, [x0, #16]
    stp x3, x4, [x0], #32
2:  subs x2, x2, #32
    b.hs 1b
    tbz x2, #4, 3f
    ldp x3, x4, [x1], #16
    stp x3, x4, [x0], #16
3:  tbz x2, #3, 4f
    ldr x3, [x1], #8
    str x3, [x0], #8
4:  tbz x2, #2, 5f
    ldr w3, [x1], #4
    str w3, [x0], #4
5:  tbz x2, #1, 6f
    ldrh w3, [x1], #2
    strh w3, [x0], #2
6:  tbz x2, #0, 7f
    ldrb w3, [x1]
    strb w3, [x0]
7:  ret
end_function copy_bytes

function fill_bytes
    and x1, x1, #0xff
    mov x3, #0x0101010101010101
    mul x1, x1, x3
    b 2f
1:  stp x1, x1, [x0, #16]
    stp x1, x1, [x0], #32
2:  subs x2, x2, #32
    b.hs 1b
    tbz x2, #4, 3f
    stp x1, x1, [x0], #16
3:  tbz x2, #3, 4f
    str x1, [x0], #8
4:  tbz x2, #2, 5f
    str w1, [x0], #4
5:  tbz x2, #1, 6f
    strh w1, [x0], #2
6:  tbz x2, #0, 7f
    strb w1, [x0]
7:  ret
end_function fill_bytes

    .section .note.GNU-stack, "", %progbits
