// Functions with no call-frame information, that keep data among their instructions. The data
// decodes as heap accesses, so a patcher that took it for code would overwrite it.
#define DATA .rept 6; .byte 0x48, 0x8b, 0x47, 0x08, 0x48, 0x89, 0x06; .endr; .byte 0xc3
#define FUNCTION(name) .globl name; .type name, @function; name:
#define END(name) .size name, . - name

    .text
// Each adds the first byte of the block in rdi to a sum of its data.
FUNCTION(data_after)
    movzbl (%rdi), %eax
    lea 1f(%rip), %rsi
    jmp add_data
1:  DATA
END(data_after)

// Its middle part must not spill over what the others keep in the red zone.
FUNCTION(data_inside)
    lea 1f(%rip), %rsi
    mov %rsi, -128(%rsp)
    jmp 2f
1:  DATA
2:  addb (%rdi), %dl
    addb (%rdi), %dl
    jmp 3f
    DATA
3:  movzbl (%rdi), %eax
    mov -128(%rsp), %rsi
    jmp add_data
END(data_inside)

// Nothing names this data's address.
FUNCTION(data_after_call)
    movzbl (%rdi), %eax
    call 2f
    DATA
2:  pop %rsi
    jmp add_data
END(data_after_call)

FUNCTION(data_beside_switch)
    movzbl (%rdi), %eax
    lea 1f(%rip), %rsi
    mov target(%rip), %rcx
    jmp *%rcx
1:  DATA
END(data_beside_switch)

// Data follows a call that does not return.
FUNCTION(data_after_exit)
    movzbl (%rdi), %eax
    lea 1f(%rip), %rsi
    test %rdi, %rdi
    jnz add_data
    call give_up
1:  DATA
END(data_after_exit)

FUNCTION(give_up)
    ud2
END(give_up)

FUNCTION(add_data)
    mov $43, %ecx
1:  movzbl -1(%rsi, %rcx), %edx
    imul $31, %eax
    add %edx, %eax
    dec %ecx
    jnz 1b
    ret
END(add_data)

    .data
target:
    .quad add_data

    .section .note.GNU-stack, "", @progbits
