/* Start-up code and clock of QEMU's RISC-V `virt` board. */
#include "hptq_board.h"
#include "semihosting.h"

/* Spelled out, because the name of the extension that holds `csrr` depends on the assembler. */
#define READ_CSR(target, number) ".insn i 0x73, 2, " target ", x0, " number "\n"
#define WRITE_CSR(number, source) ".insn i 0x73, 1, x0, " source ", " number "\n"
#define MTVEC "0x305"
#define MEPC "0x341"
#define MCAUSE "0x342"
/* `.insn` takes a signed 12-bit number. */
#define MINSTRET "0xB02 - 0x1000"
#define MINSTRETH "0xB82 - 0x1000"

__asm__(".pushsection .vectors, \"ax\"\n"
        ".global board_reset\n"
        "board_reset:\n"
        "la sp, board_stack_top\n"
        "la t0, 1f\n"
        WRITE_CSR(MTVEC, "t0")
        "tail board_run\n"
        ".balign 4\n"
        "1:\n"
        READ_CSR("a0", MCAUSE)
        READ_CSR("a1", MEPC)
        "tail board_fault\n"
        /* The host knows a call by these three instructions, uncompressed and in one page. */
        ".balign 16\n"
        ".global board_semihost\n"
        "board_semihost:\n"
        ".option push\n"
        ".option norvc\n"
        "slli x0, x0, 0x1f\n"
        "ebreak\n"
        "srai x0, x0, 7\n"
        ".option pop\n"
        "ret\n"
        ".global board_call\n"
        "board_call:\n"
        "addi sp, sp, -16\n"
        "sw ra, 12(sp)\n"
        "jalr a0\n"
        "mv a0, sp\n"
        "lw ra, 12(sp)\n"
        "addi sp, sp, 16\n"
        "ret\n"
        ".popsection");

uint64_t hptq_board_clock(void)
{
    uint32_t high, low, high_again;
    do {
        __asm__ volatile(READ_CSR("%0", MINSTRETH) READ_CSR("%1", MINSTRET) READ_CSR("%2", MINSTRETH)
                         : "=r"(high), "=r"(low), "=r"(high_again));
    } while (high != high_again);
    return (uint64_t)high << 32 | low;
}
