/* Files, exits and stack measurement on any emulated board. */
#include "semihosting.h"

#include "hptq_board.h"

enum { SYS_OPEN = 1, SYS_WRITE0 = 4, SYS_WRITE = 5, SYS_READ = 6, SYS_EXIT_EXTENDED = 0x20 };
enum { MODE_READ = 1, MODE_WRITE = 5, APPLICATION_EXIT = 0x20026, FAULT_STATUS = 70 };

#define STACK_PAINT 0xA5C35A3Cu

extern uint32_t board_bss_begin[], board_bss_end[], board_stack_limit[];

static void leave(int status)
{
    const uintptr_t arguments[] = {APPLICATION_EXIT, (uintptr_t)status};
    for (;;) board_semihost(SYS_EXIT_EXTENDED, arguments);
}

static uintptr_t open_file(const char *name, size_t length, uintptr_t mode)
{
    const uintptr_t arguments[] = {(uintptr_t)name, mode, length};
    return board_semihost(SYS_OPEN, arguments);
}

static int transfer(uintptr_t operation, uintptr_t file, const void *data, size_t size)
{
    const uintptr_t arguments[] = {file, (uintptr_t)data, size};
    return board_semihost(operation, arguments) != 0;
}

int hptq_board_read(void *data, size_t size)
{
    static const char name[] = "input.bin";
    static uintptr_t file; /* no handle is 0 */
    if (!file) file = open_file(name, sizeof name - 1, MODE_READ);
    return transfer(SYS_READ, file, data, size);
}

int hptq_board_write(const void *data, size_t size)
{
    static const char name[] = "output.bin";
    static uintptr_t file;
    if (!file) file = open_file(name, sizeof name - 1, MODE_WRITE);
    return transfer(SYS_WRITE, file, data, size);
}

static void nothing(void) {}

uint32_t hptq_board_stack_use(void (*function)(void))
{
    const uintptr_t top = board_call(nothing);
    volatile uint32_t *word;
    for (word = board_stack_limit; (uintptr_t)word < top; ++word) *word = STACK_PAINT;
    board_call(function);
    for (word = board_stack_limit; (uintptr_t)word < top && *word == STACK_PAINT; ++word) {}
    return top - (uintptr_t)word;
}

void board_run(void)
{
    volatile uint32_t *word;
    for (word = board_bss_begin; word < board_bss_end; ++word) *word = 0;
    leave(hptq_harness());
}

static void print_word(const char *label, uint32_t value)
{
    char digits[9];
    int i;
    for (i = 0; i < 8; ++i) digits[i] = "0123456789abcdef"[(value >> (28 - 4 * i)) & 15];
    digits[8] = 0;
    board_semihost(SYS_WRITE0, label);
    board_semihost(SYS_WRITE0, digits);
}

void board_fault(uint32_t cause, uint32_t address)
{
    print_word("processor fault 0x", cause);
    print_word(" at 0x", address);
    board_semihost(SYS_WRITE0, "\n");
    leave(FAULT_STATUS);
}
