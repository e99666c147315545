// A function of BYTES bytes that nothing calls. It makes a module large enough to be patched lazily.
    .text
    .type ballast, @function
ballast:
    .cfi_startproc
    .rept BYTES / 10 + 1
    movabs $1, %rax
    .endr
    ret
    .cfi_endproc
    .size ballast, . - ballast

    .section .note.GNU-stack, "", @progbits
