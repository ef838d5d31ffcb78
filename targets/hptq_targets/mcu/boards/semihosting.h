/* What the start-up code of each architecture and the rest of the board give one another. */
#ifndef HPTQ_SEMIHOSTING_H
#define HPTQ_SEMIHOSTING_H

#include <stdint.h>

/* From the start-up code. */
uintptr_t board_semihost(uintptr_t operation, const void *arguments);
uintptr_t board_call(void (*function)(void)); /* returns the stack pointer at the call */

/* For the start-up code. Neither returns. */
void board_run(void);
void board_fault(uint32_t cause, uint32_t address);

#endif
