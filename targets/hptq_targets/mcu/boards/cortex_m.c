/* Start-up code and clock of Arm's MPS2 and MPS3 boards, in instructions that every Cortex-M has.

   The runner defines BOARD_FPGAIO, the address of the board's counters, and BOARD_HERTZ. */
#include "hptq_board.h"
#include "semihosting.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CCR REGISTER(0xE000ED14u)
#define CFSR REGISTER(0xE000ED28u)
#define CPACR REGISTER(0xE000ED88u)
#define CENTISECONDS REGISTER(BOARD_FPGAIO + 0x14u)
#define TICKS REGISTER(BOARD_FPGAIO + 0x18u)

#define CCR_TRAP_UNALIGNED (1u << 3)
#define CCR_LOOP_CACHE (1u << 19)
#define CPACR_VECTOR_UNIT (15u << 20)

extern uint32_t board_stack_top[];

void board_reset(void)
{
#if defined(__ARM_FP) || defined(__ARM_FEATURE_MVE)
    CPACR |= CPACR_VECTOR_UNIT;
#endif
#ifdef __ARM_FEATURE_MVE
    CCR |= CCR_LOOP_CACHE;
#endif
#ifndef __ARM_FEATURE_UNALIGNED
    /* QEMU has no large board with a Cortex-M0+. This makes a Cortex-M3 as strict as one. */
    CCR |= CCR_TRAP_UNALIGNED;
#endif
    __asm__ volatile("dsb\n isb" ::: "memory");
    board_run();
}

__attribute__((used)) void board_report(const uint32_t *frame) { board_fault(CFSR, frame[6]); }

__attribute__((naked)) static void fault(void) { __asm__("mov r0, sp\n bl board_report"); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[7])(void);
} vectors = {board_stack_top, {board_reset, fault, fault, fault, fault, fault, fault}};

uintptr_t board_semihost(uintptr_t operation, const void *arguments)
{
    register uintptr_t r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

__attribute__((naked)) uintptr_t board_call(__attribute__((unused)) void (*function)(void))
{
    __asm__("push {r4, lr}\n blx r0\n mov r0, sp\n pop {r4, pc}");
}

/* Under -icount shift=0 an instruction takes a nanosecond. The slow counter tells how often the
   fast one has wrapped. */
uint64_t hptq_board_clock(void)
{
    const uint64_t rough = (uint64_t)CENTISECONDS * (BOARD_HERTZ / 100u);
    const uint64_t ticks = rough + (uint64_t)(int32_t)(TICKS - (uint32_t)rough);
    return ticks * (1000000000u / BOARD_HERTZ);
}
