/* What a board gives the harness of `hptq run`. */
#ifndef HPTQ_BOARD_H
#define HPTQ_BOARD_H

#include <stddef.h>
#include <stdint.h>

/* The harness. The board's start-up code calls it once, then exits with its result. */
int hptq_harness(void);

/* Read the next bytes of input.bin, or append to output.bin. Both return 0 on success. */
int hptq_board_read(void *data, size_t size);
int hptq_board_write(const void *data, size_t size);

/* Nanoseconds or executed instructions, from any origin. It does not wrap. */
uint64_t hptq_board_clock(void);

/* Call `function`, and return how many bytes of stack it used. */
uint32_t hptq_board_stack_use(void (*function)(void));

/* Call task(context, i) for each i below count, on up to that many threads, and wait for all.
   Only the boards of targets with `threads = true` need it. */
void hptq_board_parallel_for(void (*task)(void *context, int32_t index), void *context,
                             int32_t count);

#endif
