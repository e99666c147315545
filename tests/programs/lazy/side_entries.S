// Functions that enter or read the middle of others. Each takes an array of longs.
.macro function name
    .globl \name
    .type \name, @function
    .p2align 4
\name:
    .cfi_startproc
.endm
.macro end name
    .cfi_endproc
    .size \name, . - \name
.endm

    .text
function sum_of_three
    xor %eax, %eax
.Lafter_clearing: // among the first five bytes
    add (%rdi), %rax
    add 8(%rdi), %rax
    add 16(%rdi), %rax
    ret
end sum_of_three

function sum_plus_100
    mov $100, %eax
    jmp .Lafter_clearing
end sum_plus_100

function product
.Lproduct:
    mov (%rdi), %rax
    imul 8(%rdi), %rax
    ret
end product

function first_bytes_of_product
    mov .Lproduct(%rip), %eax
    ret
end first_bytes_of_product

// One function in three parts, as with basic-block sections. It keeps a value in the red zone.
function split
    movq $1000, -128(%rsp)
    xor %eax, %eax
    test %rdi, %rdi
    {disp32} jz .Lsplit_end
    lea .Lcases(%rip), %rcx
    movslq (%rcx), %rdx
    add %rdx, %rcx
    jmp *%rcx
end split

function split_case
.Lsplit_case:
    mov 8(%rdi), %rax
    {disp32} jmp .Lsplit_end
end split_case

function split_end
.Lsplit_end:
    add -128(%rsp), %rax
    ret
end split_end

    .section .rodata
.Lcases:
    .long .Lsplit_case - .Lcases, 0

    .section .note.GNU-stack, "", @progbits
