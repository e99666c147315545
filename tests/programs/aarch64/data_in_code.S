// Each label that starts with `site` must get a check, and none that starts with `spared`.
#define LOOKS_LIKE_A_LOAD .word 0xf9400001
#define LABEL(name) .globl name; name:
#define FUNCTION(name) .type name, %function; LABEL(name)

FUNCTION(literal_pool)
    .cfi_startproc
    ldr w1, 1f
LABEL(site_before_pool)
    ldr x2, [x0]
    bl abort
LABEL(spared_pool)
1:  LOOKS_LIKE_A_LOAD
LABEL(spared_after_pool)
    LOOKS_LIKE_A_LOAD
    .cfi_endproc

FUNCTION(table_passed_on)
    .cfi_startproc
LABEL(site_before_table)
    ldr x2, [x0]
    adr x0, 1f
    bl abort
LABEL(spared_table)
1:  LOOKS_LIKE_A_LOAD
    .cfi_endproc

FUNCTION(table_of_jumps)
    .cfi_startproc
    adrp x1, 1f
    add x1, x1, :lo12:1f
    ldr w2, [x1, x0, lsl #2]
    add x1, x1, x2
    br x1
LABEL(spared_jump_table)
1:  LOOKS_LIKE_A_LOAD
    .cfi_endproc

FUNCTION(switch)
    .cfi_startproc
    adr x1, 1f
    add x1, x1, x2, lsl #3
    br x1
LABEL(site_in_case)
1:  ldr x0, [x0]
    ret
    .cfi_endproc

FUNCTION(calls_code_without_tables)
    .cfi_startproc
    b 1f
    .cfi_endproc
LABEL(spared_between_functions)
    LOOKS_LIKE_A_LOAD
    .word 0
LABEL(site_without_tables)
1:  ldr x0, [x0]
    ret
LABEL(spared_unreached)
    ldr x0, [x0]
    ret

FUNCTION(exclusive_loop)
    .cfi_startproc
LABEL(site_exclusive_load)
1:  ldaxr x2, [x0]
LABEL(spared_within_exclusive)
    ldr x3, [x1]
    cmp x2, x3
    b.eq 2f
LABEL(site_after_giving_up)
    str x2, [x1]
    ret
LABEL(spared_exclusive_store)
2:  stlxr w4, x3, [x0]
    cbnz w4, 1b
    ret
    .cfi_endproc

FUNCTION(never_the_heap)
    .cfi_startproc
LABEL(spared_stack)
    stp x29, x30, [sp, #-32]!
    mov x29, sp
    .cfi_def_cfa x29, 32
LABEL(spared_frame)
    str x0, [x29, #16]
    adrp x1, variable
LABEL(spared_global)
    ldr x0, [x1, :lo12:variable]
    cbz x0, 1f
    adrp x1, variable
LABEL(site_with_two_ways_in)
1:  ldr x0, [x1]
    .cfi_def_cfa sp, 32
LABEL(site_based_on_x29)
    ldr x0, [x29]
    ret
    .cfi_endproc

FUNCTION(restartable)
    .cfi_startproc
LABEL(spared_restartable)
    str x1, [x0]
    ret
    .inst 0xd428bc00
    ret
    .cfi_endproc

FUNCTION(system_calls)
    .cfi_startproc
LABEL(site_system_call)
    svc #0
    mov x8, #139
LABEL(spared_return_from_signal)
    svc #0
    .cfi_endproc

    .data
    .balign 8
variable:
    .quad 0
