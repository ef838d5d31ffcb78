/* Start-up in supervisor mode: vector unit, flat memory map, cycle counter. A fault ends the run. */
#define STACK_BYTES 0x40000
#define FAULT_STATUS 70
#define FUNCTION(name) .global name; .type name, %function; name

    .syntax unified
    .arm
    .fpu neon
    .text
FUNCTION(_start):
    ldr sp, =board_stack + STACK_BYTES
    ldr r0, =vectors
    mcr p15, 0, r0, c12, c0, 0  /* VBAR */
    mov r0, #0xf << 20
    mcr p15, 0, r0, c1, c0, 2   /* CPACR: do not trap NEON */
    isb
    mov r0, #1 << 30
    vmsr fpexc, r0

    /* Without the MMU all memory is strongly ordered, which forbids unaligned access. */
    ldr r0, =translation
    mcr p15, 0, r0, c2, c0, 0   /* TTBR0 */
    mov r0, #1
    mcr p15, 0, r0, c3, c0, 0   /* DACR: domain 0 obeys the table */
    isb
    mrc p15, 0, r0, c1, c0, 0
    orr r0, r0, #1
    mcr p15, 0, r0, c1, c0, 0   /* SCTLR */

    mov r0, #1
    mcr p15, 0, r0, c9, c12, 0  /* PMCR */
    mov r0, #1 << 31
    mcr p15, 0, r0, c9, c12, 1  /* PMCNTENSET */
    isb
    b board_main

FUNCTION(board_semihost):
    push {lr}
    svc #0x123456
    pop {pc}

FUNCTION(board_stack_pointer):
    mov r0, sp
    bx lr

FUNCTION(board_cycles):
    mrc p15, 0, r0, c9, c13, 0
    bx lr

FUNCTION(board_ticks):
    mrrc p15, 1, r0, r1, c14
    bx lr

FUNCTION(board_tick_rate):
    mrc p15, 0, r0, c14, c0, 0
    bx lr

    .balign 32
vectors:
    .rept 8
    b fault
    .endr
FUNCTION(raise):                /* libgcc calls it on a division by zero */
fault:
    ldr sp, =board_stack + STACK_BYTES
    mov r0, #FAULT_STATUS
    b board_exit

    .ltorg
    .balign 16384
translation:                    /* sections of 1 MiB; RAM is the second GiB */
    .space 4 * 1024
    .set address, 0x40000000
    .rept 1024
    .word address | 0xc0e       /* a section, cacheable, with full access */
    .set address, address + 0x100000
    .endr
    .space 4 * 2048

    .bss
    .balign 16
    .global board_stack
board_stack:
    .space STACK_BYTES

    .section .note.GNU-stack, "", %progbits
