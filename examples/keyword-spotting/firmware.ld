/* A small part's memory, at the addresses of QEMU's mps2-an386. --defsym can give more flash. */
MEMORY
{
    flash (rx) : ORIGIN = 0x00000000, LENGTH = DEFINED(flash_bytes) ? flash_bytes : 128K
    ram (rw) : ORIGIN = 0x20000000, LENGTH = 32K
}

ENTRY(reset)

SECTIONS
{
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > flash
    .ARM.exidx : { *(.ARM.exidx*) } > flash
    .data : ALIGN(4) { data_begin = .; *(.data*) data_end = .; } > ram AT > flash
    .bss : ALIGN(4) { bss_begin = .; *(.bss*) *(COMMON) bss_end = .; } > ram
    end = ALIGN(8); /* of the static data: stdio's heap starts here */
    data_image = LOADADDR(.data);
    stack_top = ORIGIN(ram) + LENGTH(ram);
}
