// The ways into and out of the runtime that C cannot express. See entry.h.

#define RED_ZONE 128

.macro function name
    .p2align 4
    .globl \name
    .hidden \name
    .type \name, @function
\name:
    .cfi_startproc
.endm

.macro end_function name
    .cfi_endproc
    .size \name, . - \name
.endm

.macro save register
    push %\register
    .cfi_adjust_cfa_offset 8
    .cfi_rel_offset %\register, 0
.endm

.macro restore register
    pop %\register
    .cfi_adjust_cfa_offset -8
    .cfi_restore %\register
.endm

// Gives the arithmetic flags their values in ecx, without sahf, which gdb cannot record. It
// overwrites rax, rbx, rdx, rsi, rdi and the word at rsp.
.macro set_flags_recordably
    mov %ecx, %esi              // for the rotation: carry in bit 0, carry ^ overflow in bit 7
    and $0x01, %esi
    imul $0x81, %esi, %esi
    mov %ecx, %eax
    shr $4, %eax
    and $0x80, %eax
    xor %eax, %esi
    mov %ecx, %eax              // for the comparison: 0 if the zero flag is set
    not %eax
    mov %eax, %edx
    and $0x40, %edx
    mov %rdx, (%rsp)
    movsbl %cl, %ebx            // the sum, which has the sign and the parity
    sar $7, %ebx
    and $0x81, %ebx
    and $0x04, %eax
    or %eax, %ebx
    mov %ecx, %edi              // one of its terms: 8 for a carry out of bit 3
    shr $1, %edi
    and $0x08, %edi
    sub %edi, %ebx
    xor %eax, %eax
    xor %edx, %edx
    add %dil, %bl
    cmpxchg8b (%rsp)            // changes only the zero flag
    ror $1, %sil                // changes only carry and overflow
.endm

    .text

// Called by a cold entry. The C behind it uses no vector registers, so they need no saving.
function slow_path_entry
    // The caller's rsp is the CFA + RED_ZONE. lldb ignores .cfi_val_offset, so this is
    // DW_CFA_val_expression with DW_OP_plus_uconst.
    .cfi_escape 0x16, 7, 3, 0x23, RED_ZONE & 0x7f | 0x80, RED_ZONE >> 7
    pushfq
    .cfi_adjust_cfa_offset 8
    .cfi_rel_offset 49, 0       // rflags, for a debugger that takes the thread back to its access
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rdi, rsi, rbp
    save \register
    .endr
    push %rax                   // the place of rsp
    .cfi_adjust_cfa_offset 8
    .irp register, rbx, rdx, rcx, rax
    save \register
    .endr
    mov %rsp, %rbp
    .cfi_def_cfa_register %rbp
    and $-16, %rsp
    cld
    mov %rbp, %rdi
    call slow_path

    // Not popfq: it is slow, and a debugger that steps over it leaves the trap flag set.
    mov 128(%rbp), %ecx
    test $0x400, %ecx           // direction
    jz 1f
    std
1:  test %al, %al
    jz 2f
    push %rax
    set_flags_recordably
    jmp 3f
2:  mov %ch, %al
    and $0x08, %al              // overflow: set if the next addition passes 127
    add $0x78, %al
    mov %cl, %ah
    sahf
3:  mov %rbp, %rsp
    .cfi_def_cfa_register %rsp
    .irp register, rax, rcx, rdx, rbx
    restore \register
    .endr
    lea 8(%rsp), %rsp
    .cfi_adjust_cfa_offset -8
    .irp register, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15
    restore \register
    .endr
    lea 8(%rsp), %rsp
    .cfi_adjust_cfa_offset -8
    .cfi_restore 49
    ret $RED_ZONE
    .globl slow_path_entry_end
    .hidden slow_path_entry_end
slow_path_entry_end:
end_function slow_path_entry

// The kernel's handler for every signal that the program handles. It jumps to the program's
// handler, so that no frame of ours lies between that and the signal frame.
function signal_entry
    mov (%rsp), %rcx
    .irp register, rdi, rsi, rdx
    save \register
    .endr
    call signal_arrived
    .irp register, rdx, rsi, rdi
    restore \register
    .endr
    mov %rax, %r11
    xor %eax, %eax
    test %r11, %r11
    jz 1f
    jmp *%r11
1:  ret
end_function signal_entry

// DW_CFA_expression: the register is saved at rsp + the offset of gregs[index] in ucontext_t.
.macro in_context dwarf_register, index
    .cfi_escape 0x10, \dwarf_register, 3, 0x77, (40 + 8 * \index) & 0x7f | 0x80, (40 + 8 * \index) >> 7
.endm

// Where handlers return. Debuggers know a signal frame by this name.
    .p2align 4
    .cfi_startproc simple
    .cfi_signal_frame
    .cfi_escape 0x0f, 4, 0x77, 0xa0, 1, 0x06    // DW_CFA_def_cfa_expression: *(rsp + 160), REG_RSP
    .set index, 0
    .irp dwarf_register, 8, 9, 10, 11, 12, 13, 14, 15, 5, 4, 6, 3, 1, 0, 2, 7, 16
    in_context \dwarf_register, index
    .set index, index + 1
    .endr
    nop                         // unwinders look up the byte before a return address
    .globl __restore_rt
    .hidden __restore_rt
    .type __restore_rt, @function
__restore_rt:
    mov %rsp, %rdi
    call signal_returning
    mov $15, %rax               // rt_sigreturn
    syscall
end_function __restore_rt

#define WRAPPED_CALL 104 // its size
#define WRAPPED_FUNCTION 80

// Keeps every register, since a caller may know which ones the pool's function leaves alone.
.macro call_with_registers name
    .irp register, r11, r10, r9, r8, rdi, rsi, rbp, rbp, rbx, rdx, rcx, rax
    push %\register
    .cfi_adjust_cfa_offset 8
    .endr
    mov %rsp, %rdi
    lea 96(%rsp), %rsi
    call \name
    .irp register, rax, rcx, rdx, rbx, rbp, rbp, rsi, rdi, r8, r9, r10, r11
    pop %\register
    .cfi_adjust_cfa_offset -8
    .endr
.endm

// For `adi pool`; a struct wrapped_call lies on top of the return address.
    .p2align 4
    .globl adi_wrapper
    .type adi_wrapper, @function
adi_wrapper:
    .cfi_startproc
    .cfi_adjust_cfa_offset WRAPPED_CALL
    call_with_registers before_wrapped_call
    call *WRAPPED_FUNCTION(%rsp)
    call_with_registers after_wrapped_call
    lea WRAPPED_CALL(%rsp), %rsp
    .cfi_adjust_cfa_offset -WRAPPED_CALL
    ret
end_function adi_wrapper

function call_on_stack
    save rbp
    mov %rsp, %rbp
    .cfi_def_cfa_register %rbp
    mov %rdx, %rsp
    call *%rsi
    mov %rbp, %rsp
    .cfi_def_cfa_register %rsp
    restore rbp
    ret
end_function call_on_stack

function resume_on_stack
    .cfi_undefined %rip
    mov %rdi, %r11
    mov %rsi, %rcx
    mov 0(%r11), %rax
    mov 16(%r11), %rdx
    mov 24(%r11), %rbx
    .set offset, 40
    .irp register, rbp, rsi, rdi, r8, r9, r10
    mov offset(%r11), %\register
    .set offset, offset + 8
    .endr
    .irp register, r12, r13, r14, r15
    .set offset, offset + 8
    mov offset(%r11), %\register
    .endr
    mov 136(%r11), %r11         // like rcx, not kept by a system call
    mov %rcx, %rsp
    jmp *%r11
end_function resume_on_stack

// See Interceptor.KEEP_REGISTERS. No allocator function has a fourth argument of its own here.
function keep_registers_entry
    .cfi_def_cfa_offset 24
    .cfi_offset %r9, -16
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r10, r11
    save \register
    .endr
    mov 64(%rsp), %rcx
    lea 56(%rsp), %r8           // the place of rax
    push %rax                   // aligns the stack
    .cfi_adjust_cfa_offset 8
    call run_interceptor
    pop %rax
    .cfi_adjust_cfa_offset -8
    .irp register, r11, r10, r8, rdi, rsi, rdx, rcx, rax
    restore \register
    .endr
    lea 8(%rsp), %rsp
    .cfi_adjust_cfa_offset -8
    restore r9
    ret
end_function keep_registers_entry

function read_opmask
    .irp number, 1, 2, 3, 4, 5, 6, 7
    cmp $\number, %edi
    jne 1f
    kmovq %k\number, %rax
1:
    .endr
    ret
end_function read_opmask

function read_vector
    .irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    cmp $\number, %edi
    jne 1f
    vmovdqu %ymm\number, (%rsi)
1:
    .endr
    ret
end_function read_vector

    .section .note.GNU-stack, "", @progbits
