/* The vectors go where the processor starts, and all else into the board's largest memory.
   QEMU loads every section in place. The runner defines board_boot, board_memory and board_size. */
ENTRY(board_reset)

SECTIONS
{
    .vectors board_boot : { KEEP(*(.vectors)) }

    /* The stack comes first, so that it cannot overflow into the model's data. */
    board_stack_limit = board_memory + 4K;
    board_stack_top = board_stack_limit + 60K;

    .text board_stack_top : { *(.text .text.*) }
    .ARM.exidx : { *(.ARM.exidx .ARM.exidx.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }

    /* QEMU is slow to write to a page that holds code. */
    .data : ALIGN(4K) { *(.data .data.* .sdata .sdata.*) }
    .bss : ALIGN(4K)
    {
        board_bss_begin = .;
        *(.bss .bss.* .sbss .sbss.* COMMON)
        . = ALIGN(4);
        board_bss_end = .;
    }
}

ASSERT(board_bss_end <= board_memory + board_size,
       "the model does not fit the emulated board's memory. Run it with --reference")
