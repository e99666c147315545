// Where adidbg diverts the threads of a process that it has stopped. Each way ends by restoring the
// thread from a frame on its own stack, so the process runs on whenever adidbg may die.
#include <sys/syscall.h>

#define RED_ZONE 128
#define SIG_SETMASK 2

.macro exported name
    .globl \name
    .type \name, @function
\name:
.endm

    .text

// adidbg copies the code from here to adi_foothold_end into spare bytes of the process. It calls
// mmap with the arguments in the registers of a C call.
exported adi_foothold
    call map
resume:
    // Not rt_sigreturn: that would make the kernel forget how long a sleep has left.
    mov $SYS_rt_sigprocmask, %eax
    mov $SIG_SETMASK, %edi
    mov %rsp, %rsi
    xor %edx, %edx
    mov $8, %r10d
    syscall
    pop %rax
    .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx
    pop %\register
    .endr
    popfq
    ret $RED_ZONE
map:
exported adi_foothold_mmap
    mov %rcx, %r10
    mov $SYS_mmap, %eax
    syscall
    ret
exported adi_foothold_end

// With the round in rdi, the thread's index in rsi and an Interruption in rdx.
exported adi_guest_entry
    .cfi_startproc
    .cfi_undefined %rip
    mov %rsp, %rcx
    mov %rsp, %rbx
    and $-16, %rsp
    cld
    call held_thread_arrived
    mov %rbx, %rsp
    jmp resume
    .cfi_endproc

// Stands in for an interceptor while the runtime is detached.
    .globl call_original
    .hidden call_original
call_original:
    .cfi_startproc
    jmp *%r9
    .cfi_endproc

    .section .note.GNU-stack, "", @progbits
