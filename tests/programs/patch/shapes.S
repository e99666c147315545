// Code that a patcher can get wrong. Each function takes a block of 64 bytes in rdi.
.intel_syntax noprefix
#define FUNCTION(name) .globl name; .type name, @function; name: .cfi_startproc
#define END(name) .cfi_endproc; .size name, . - name

.text
FUNCTION(flags_across_access)
    xor eax, eax
    mov rcx, rdi
    mov edx, 0x7fffffff
    add edx, 1
    lea rcx, [rcx + 8]
    mov edx, [rcx]
    seto al
    adc eax, [rdi + 16]
    add eax, edx
    ret
END(flags_across_access)

FUNCTION(every_register_live)
    .irp register, rax, rcx, rdx, rsi, r8, r9, r10, r11
    mov \register, [rdi + 8]
    lea \register, [\register + \register * 2 + 1]
    mov rdi, rdi
    .endr
    cmp rax, rcx
    xchg rdi, rcx
    mov [rcx + 24], rax
    xchg rdi, rcx
    .irp register, rcx, rdx, rsi, r8, r9, r10, r11
    adc rax, \register
    .endr
    ret
END(every_register_live)

FUNCTION(whole_red_zone)
    mov r10d, 10
    mov r11d, 11
    .irp offset, 128, 120, 112, 8
    mov qword ptr [rsp - \offset], \offset
    .endr
    mov rax, [rdi]
    .irp offset, 128, 120, 112, 8
    add rax, [rsp - \offset]
    .endr
    add rax, r10
    add rax, r11
    ret
END(whole_red_zone)

// Takes r11, returns r10 and the carry, and must leave the rest alone.
FUNCTION(private_helper)
    mov r10, [rdi]
    add r10, r11
    stc
    mov [rdi + 32], r10
    ret
END(private_helper)

FUNCTION(untouching_leaf)
    mov rax, [rdi + 8]
    add rax, [rdi + 16]
    ret
END(untouching_leaf)

FUNCTION(private_convention)
    mov r11d, 5
    call private_helper
    adc r10, 0
    mov r11d, 7
    call untouching_leaf
    add rax, r10
    add rax, r11
    ret
END(private_convention)

FUNCTION(short_blocks)
    xor eax, eax
    xor esi, esi
    mov rcx, 4
1:  add eax, [rdi]
2:  add esi, [rdi]
3:  loop 1b
    test esi, esi
    jz 2b
    js 3b
    add eax, esi
    ret
END(short_blocks)

FUNCTION(skipped_lock)
    mov eax, 3
    cmp qword ptr [rdi], 0
    jne 1f
    lock
1:  xadd [rdi + 8], rax
    add rax, [rdi + 8]
    ret
END(skipped_lock)

FUNCTION(table_in_text)
    lea rax, [rip + 1f]
    mov rax, [rax]
    add rax, [rdi]
    ret
1:  .byte 0x48, 0x8b, 0x07, 0x48, 0x8b, 0x07, 0x90, 0xc3 // would decode as two sites
END(table_in_text)

FUNCTION(computed_jump)
    xor eax, eax
    lea rdx, [rip + 1f]
    add rdx, 3
    jmp rdx
1:  .rept 6
    add rax, [rdi]
    .endr
    ret
END(computed_jump)

FUNCTION(calls_back_to_back)
    push rbx
    .cfi_adjust_cfa_offset 8
    mov rbx, rdi
    lea rax, [rip + untouching_leaf]
    mov [rbx + 40], rax
    call untouching_leaf
    call [rbx + 40]
    call [rbx + 40]
    mov qword ptr [rbx + 40], 0
    pop rbx
    .cfi_adjust_cfa_offset -8
    ret
END(calls_back_to_back)

FUNCTION(string_instructions)
    mov rsi, rdi
    add rdi, 32
    movsq
    mov ecx, 8
    rep movsb
    lodsq
    stosq
    ret
END(string_instructions)

FUNCTION(syscall_after_label)
    mov eax, 39 // getpid
    jmp 1f
    .p2align 4
1:  syscall
    mov rax, [rdi]
    ret
END(syscall_after_label)

FUNCTION(red_zone_by_index)
    mov r10d, 10
    mov r11d, 11
    mov rcx, -128
1:  mov [rsp + rcx], rcx
    add rcx, 8
    jnz 1b
    mov rcx, -128
    xor eax, eax
    add rax, [rdi]
2:  add rax, [rsp + rcx]
    add rcx, 8
    jnz 2b
    add rax, r10
    add rax, r11
    ret
END(red_zone_by_index)

// The calls of its only caller say nothing of the leaf's red zone.
FUNCTION(tail_called_leaf)
    add qword ptr [rdi + 56], 0
    call nothing
    call nothing_either
    jmp framed_leaf
END(tail_called_leaf)

#define LOCAL(name) .type name, @function; name: .cfi_startproc
LOCAL(nothing)
    ret
END(nothing)

LOCAL(nothing_either)
    ret
END(nothing_either)

LOCAL(framed_leaf)
    push rbp
    .cfi_def_cfa_offset 16
    mov rbp, rsp
    .cfi_def_cfa_register rbp
    mov r10d, 10
    mov r11d, 11
    mov qword ptr [rbp - 128], 128
    mov rax, [rdi]
    add rax, [rbp - 128]
    add rax, r10
    add rax, r11
    pop rbp
    .cfi_def_cfa rsp, 8
    ret
END(framed_leaf)

// Takes r10, r11 and the carry through a pointer, and passes them on to another.
LOCAL(pass_through)
    mov rax, [rdi + 8]
    call rsi
    mov rax, [rdi + 16]
    ret
END(pass_through)

LOCAL(carry_helper)
    mov rax, [rdi]
    adc r10, r11
    cmp r11, r10
    mov rax, [rdi + 24]
    ret
END(carry_helper)

FUNCTION(indirect_convention)
    lea rdx, [rip + pass_through]
    lea rsi, [rip + carry_helper]
    mov r10d, 10
    mov r11d, 11
    stc
    call rdx
    .rept 6
    mov rdx, rdx
    .endr
    adc rax, r10
    add rax, r11
    ret
END(indirect_convention)

// Its calls come before it uses the red zone.
FUNCTION(red_zone_after_calls)
    push rbp
    .cfi_def_cfa_offset 16
    mov rbp, rsp
    .cfi_def_cfa_register rbp
    sub rsp, 32
    call nothing
    call nothing_either
    mov qword ptr [rbp - 160], 160
    mov rax, [rdi]
    add rax, [rbp - 160]
    leave
    .cfi_def_cfa rsp, 8
    ret
END(red_zone_after_calls)

FUNCTION(red_zone_by_copy)
    call nothing
    call nothing_either
    mov rdx, rsp
    mov qword ptr [rdx - 128], 128
    mov rax, [rdi]
    add rax, [rdx - 128]
    ret
END(red_zone_by_copy)

// Each instruction after an access seems to replace a register or the flags, and does not.
FUNCTION(partial_writes)
    xor ecx, ecx
    mov r8d, 0x800
    mov r9d, 9
    mov r10d, 10
    stc
    mov rax, [rdi]
    mov r8b, 8
    inc rax
    mov rdx, [rdi + 8]
    shl rdx, cl
    mov rdx, [rdi + 16]
    repe cmpsb
    cmovnc r9, rdx
    adc rax, r9
    add rax, [rdi + 24]
    bsf r10, rcx
    add rax, r8
    add rax, r10
    xor r8d, r8d
    xor r9d, r9d
    xor r10d, r10d
    ret
END(partial_writes)

// Its paths meet with different registers spilled.
FUNCTION(spills_across_branches)
    .irp register, eax, edx, esi, r8d, r9d, r10d, r11d
    mov \register, 1
    .endr
    mov ecx, 8
1:  test cl, 1
    jz 2f
    add rax, [rdi + rcx * 8 - 8]
    add r11, rax
    test cl, 2
    jnz 3f
2:  cmp ecx, 4
    mov rdx, [rdi + rcx * 8 - 8]
    jb 3f
    add r10, rdx
3:  add r9, [rdi]
    dec ecx
    jnz 1b
    .irp register, rdx, rsi, r8, r9, r10, r11
    add rax, \register
    .endr
    ret
END(spills_across_branches)

// Registers are reloaded for the first exit, and the second check overwrites them again.
FUNCTION(checks_between_exits)
    mov eax, 1234
    mov ecx, 56
    test rdi, rdi
    mov rsi, rdi
    mov r8, [rsi]
    jz untouching_leaf
    mov r9, [rdi + 16]
    js untouching_leaf
    add rax, rcx
    add rax, r9
    ret
END(checks_between_exits)

// The second load shares the first's check, so only the test of its marks overwrites rcx again.
FUNCTION(marks_between_exits)
    mov ecx, 56
    test rdi, rdi
    mov r8, [rdi]
    jz untouching_leaf
    mov rax, [rdi]
    js untouching_leaf
    add rax, rcx
    ret
END(marks_between_exits)

// Only its table leads to the cold part, which needs r11.
FUNCTION(cold_case)
    mov r11d, 11
    mov rax, [rdi]
    .rept 8
    inc rax
    .endr
    lea rdx, [rip + .Lcold_table]
    movsxd rcx, dword ptr [rdx + 4]
    add rcx, rdx
    jmp rcx
.Lhot_case:
    ret
END(cold_case)

.section .text.unlikely, "ax"
FUNCTION(cold_case_cold)
.Lcold_case:
    add rax, r11
    ret
END(cold_case_cold)

.section .rodata
.p2align 2
.Lcold_table:
    .long .Lhot_case - .Lcold_table, .Lcold_case - .Lcold_table

.section .note.GNU-stack, "", @progbits
