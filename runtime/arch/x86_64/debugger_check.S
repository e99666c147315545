// Runs the slow path for a debugger, and wraps the interceptors that it observes.
// See adidbg/abi/services.py.

#define RED_ZONE 128
#define CHECK_REQUEST_SIZE 176
#define OBSERVERS 96

.macro label name
    .globl \name
    .hidden \name
\name:
.endm

    .text

// To a debugger this is a call made by the instruction being checked, so it steps over it.
    .p2align 4
    .type debugger_check_entry, @function
label debugger_check_entry
    .cfi_startproc
    .cfi_def_cfa_offset CHECK_REQUEST_SIZE + RED_ZONE
    .cfi_offset %rip, 8 - (CHECK_REQUEST_SIZE + RED_ZONE)
    push %rbx
    .cfi_adjust_cfa_offset 8
    .cfi_rel_offset %rbx, 0
    mov %rsp, %rbx              // debuggers disagree on what rsp is in the caller of the slow path
    .cfi_def_cfa_register %rbx
    lea -RED_ZONE(%rsp), %rsp
    call slow_path_entry
label debugger_check_return
    pop %rbx
    .cfi_def_cfa %rsp, CHECK_REQUEST_SIZE + RED_ZONE
    .cfi_restore %rbx
    ret $CHECK_REQUEST_SIZE + RED_ZONE - 8
    .cfi_endproc
    .size debugger_check_entry, . - debugger_check_entry

// Each passes its interceptor's number to `observe`, as a seventh argument.
    .p2align 4
    .type observers, @function
label observers
    .cfi_startproc
    .set number, 0
    .rept OBSERVERS
    mov $number, %r10d
    jmp 1f
    .p2align 4
    .set number, number + 1
    .endr
1:  push %r10
    .cfi_adjust_cfa_offset 8
    call observe
    pop %r10
    .cfi_adjust_cfa_offset -8
    ret
    .cfi_endproc
    .size observers, . - observers

    .section .note.GNU-stack, "", @progbits
