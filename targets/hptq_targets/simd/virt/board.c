/* QEMU's `virt` machine with no operating system, for AArch64 and ARMv7. Files go through
   semihosting. Under `-icount shift=0` an instruction takes a nanosecond, and so a cycle. */
#include "hptq_board.h"

enum { OPEN = 0x01, WRITE = 0x05, READ = 0x06, EXIT = 0x20 };
enum { READ_BINARY = 1, WRITE_BINARY = 5, APPLICATION_EXIT = 0x20026 };

#define PAINT 0x5AC3A53Cu

/* From the start-up code. */
extern uint32_t board_stack[];
intptr_t board_semihost(intptr_t operation, const uintptr_t *arguments);
uint32_t *board_stack_pointer(void);
uint32_t board_cycles(void);
uint64_t board_ticks(void);
uint32_t board_tick_rate(void);

static intptr_t input, output;

static intptr_t open_file(const char *name, size_t length, int mode)
{
    const uintptr_t arguments[] = {(uintptr_t)name, mode, length};
    return board_semihost(OPEN, arguments);
}

static int transfer(int operation, intptr_t file, const void *data, size_t size)
{
    const uintptr_t arguments[] = {file, (uintptr_t)data, size};
    return board_semihost(operation, arguments) != 0;
}

void board_exit(int status)
{
    const uintptr_t arguments[] = {APPLICATION_EXIT, status};
    board_semihost(EXIT, arguments);
}

void board_main(void)
{
    input = open_file("input.bin", 9, READ_BINARY);
    output = open_file("output.bin", 10, WRITE_BINARY);
    board_exit(input < 0 || output < 0 ? 1 : hptq_harness());
}

int hptq_board_read(void *data, size_t size)
{
    return transfer(READ, input, data, size);
}

int hptq_board_write(const void *data, size_t size)
{
    return transfer(WRITE, output, data, size);
}

/* The cycle counter is exact but wraps; the timer is coarse but does not. */
uint64_t hptq_board_clock(void)
{
    const uint32_t exact = board_cycles();
    const uint64_t coarse = board_ticks() * (1000000000u / board_tick_rate());
    return coarse + (int32_t)(exact - (uint32_t)coarse);
}

uint32_t hptq_board_stack_use(void (*function)(void))
{
    volatile uint32_t *const top = board_stack_pointer();
    volatile uint32_t *word;
    for (word = board_stack; word < top; word++)
        *word = PAINT;
    function();
    for (word = board_stack; word < top && *word == PAINT; word++) {
    }
    return (uint32_t)(top - word) * sizeof *word;
}

/* The machine has one core, so that its count of instructions is the whole work. */
void hptq_board_parallel_for(void (*task)(void *context, int32_t index), void *context,
                             int32_t count)
{
    for (int32_t index = 0; index < count; index++)
        task(context, index);
}

/* The C library's versions need a dynamic loader. These move 16 bytes at a time as those do,
   so that the counts stay fair. */
typedef uint8_t block __attribute__((vector_size(16), aligned(1), may_alias));
#define NO_LIBRARY_CALLS __attribute__((optimize("no-tree-loop-distribute-patterns")))

NO_LIBRARY_CALLS void *memcpy(void *destination, const void *source, size_t size)
{
    uint8_t *to = destination;
    const uint8_t *from = source;
    for (; size >= sizeof(block); size -= sizeof(block), to += sizeof(block), from += sizeof(block))
        *(block *)to = *(const block *)from;
    while (size--)
        *to++ = *from++;
    return destination;
}

NO_LIBRARY_CALLS void *memmove(void *destination, const void *source, size_t size)
{
    if ((uintptr_t)destination - (uintptr_t)source >= size)
        return memcpy(destination, source, size);
    while (size--)
        ((uint8_t *)destination)[size] = ((const uint8_t *)source)[size];
    return destination;
}

NO_LIBRARY_CALLS void *memset(void *destination, int value, size_t size)
{
    uint8_t *to = destination;
    const block values = (block){0} + (uint8_t)value;
    for (; size >= sizeof(block); size -= sizeof(block), to += sizeof(block))
        *(block *)to = values;
    while (size--)
        *to++ = (uint8_t)value;
    return destination;
}
