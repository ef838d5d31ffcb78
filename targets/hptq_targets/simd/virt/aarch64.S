/* Start-up at EL1: vector unit, flat memory map, cycle counter. A fault ends the run. */
#define STACK_BYTES 0x40000
#define FAULT_STATUS 70

    .text
    .global _start, board_semihost, board_stack_pointer, board_cycles, board_ticks, board_tick_rate
_start:
    ldr x0, =board_stack + STACK_BYTES
    mov sp, x0
    adr x0, vectors
    msr vbar_el1, x0
    mov x0, #3 << 20            /* do not trap NEON */
    msr cpacr_el1, x0

    /* Without the MMU all memory is device memory, which forbids unaligned access. */
    mov x0, #0xff               /* attribute 0: normal memory */
    msr mair_el1, x0
    ldr x0, =32 | 1 << 23       /* 32-bit addresses, and no upper half */
    msr tcr_el1, x0
    adr x0, translation
    msr ttbr0_el1, x0
    isb
    mrs x0, sctlr_el1
    orr x0, x0, #1
    msr sctlr_el1, x0

    mov x0, #1
    msr pmcr_el0, x0
    mov x0, #1 << 31
    msr pmcntenset_el0, x0
    isb
    b board_main

board_semihost:
    hlt #0xf000
    ret

board_stack_pointer:
    mov x0, sp
    ret

board_cycles:
    mrs x0, pmccntr_el0
    ret

board_ticks:
    mrs x0, cntvct_el0
    ret

board_tick_rate:
    mrs x0, cntfrq_el0
    ret

    .ltorg
    .balign 2048
vectors:
    .rept 16
    .balign 128
    ldr x0, =board_stack + STACK_BYTES
    mov sp, x0
    mov w0, #FAULT_STATUS
    b board_exit
    .endr

    .balign 4096
translation:                    /* four blocks of 1 GiB, of which RAM is the second */
    .quad 0, 0x40000000 | 0x701, 0, 0  /* a block, inner shareable, already accessed */

    .bss
    .balign 16
    .global board_stack
board_stack:
    .space STACK_BYTES

    .section .note.GNU-stack, "", %progbits
