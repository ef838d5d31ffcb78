/* Runs a package on a board. hptq_run.h, which is written for each run, says which and how.

   input.bin holds each sample's inputs, and for a model with state a byte before them that says
   whether the sample starts a sequence. output.bin gets each sample's outputs, and then 64-bit
   words: the first call's stack use and duration, and a record for each timed call after it. */
#include "hptq_run.h"

#include "hptq_board.h"

#include <string.h>

/* The arena and the bytes after it start as PATTERN, so that a write past its end shows.
   A longer guard would catch wilder writes, and take more of a small board's RAM. */
#define GUARD_BYTES 64
#define PATTERN 0xA5
#define LENGTH(array) (sizeof(array) / sizeof(array)[0])

enum { RAN, CANNOT_READ, CANNOT_WRITE, OVERRAN };

struct port {
  size_t offset, size;
};

static const struct port inputs[] = HARNESS_INPUTS, outputs[] = HARNESS_OUTPUTS;
HARNESS_ALIGNED static uint8_t arena[HARNESS_ARENA_BYTES + GUARD_BYTES];

#if HARNESS_STATE_BYTES
HARNESS_ALIGNED static uint8_t state[HARNESS_STATE_BYTES + GUARD_BYTES];
#define MEMORY arena, state
#else
#define MEMORY arena
#endif

/* The duration of the call, then that of each layer. */
static uint64_t record[1 + HARNESS_TRACED_LAYERS];
static uint64_t mark;

#if HARNESS_TRACED_LAYERS
static uint64_t trace_cost;

__attribute__((noinline)) void HARNESS_TRACE(int32_t layer) {
  const uint64_t spent = hptq_board_clock() - mark;
  record[1 + layer] += spent - trace_cost;
  mark = hptq_board_clock();
}

/* Finds the cost of one trace call. Many are averaged, since a tick may be longer than one. */
static void calibrate_trace(void) {
  mark = hptq_board_clock();
  for (int i = 0; i < 256; ++i) HARNESS_TRACE(0);
  trace_cost = record[1] / 256;
}
#else
static void calibrate_trace(void) {}
#endif

#if HARNESS_THREADS > 1
static void parallel_for(void *pool, void (*task)(void *, int32_t), void *context, int32_t count) {
  (void)pool;
  hptq_board_parallel_for(task, context, count);
}
#define CALL_MODEL() HARNESS_PARALLEL(MEMORY, parallel_for, 0, HARNESS_THREADS)
#else
#define CALL_MODEL() HARNESS_SERIAL(MEMORY)
#endif

static void timed_call(void) {
  record[0] = mark = hptq_board_clock();
  CALL_MODEL();
  record[0] = hptq_board_clock() - record[0];
}

static int run_samples(uint64_t *first) {
  for (int32_t sample = 0; sample < HARNESS_SAMPLES; ++sample) {
#if HARNESS_STATE_BYTES
    uint8_t starts;
    if (hptq_board_read(&starts, 1)) return CANNOT_READ;
    if (starts) HARNESS_RESET(state);
#endif
    /* The table's first entry stands for nothing, since C has no empty arrays. */
    for (size_t i = 1; i < LENGTH(inputs); ++i) {
      if (hptq_board_read(arena + inputs[i].offset, inputs[i].size)) return CANNOT_READ;
    }
    if (sample == 0) {
      first[0] = hptq_board_stack_use(timed_call);
      first[1] = record[0];
    } else {
      CALL_MODEL();
    }
    for (size_t i = 1; i < LENGTH(outputs); ++i) {
      if (hptq_board_write(arena + outputs[i].offset, outputs[i].size)) return CANNOT_WRITE;
    }
  }
  return RAN;
}

int hptq_harness(void) {
  uint64_t first[2] = {0, 0};
  int status;
  memset(arena, PATTERN, sizeof arena);
#if HARNESS_STATE_BYTES
  memset(state, PATTERN, sizeof state);
#endif
  calibrate_trace();
  if ((status = run_samples(first)) != RAN) return status;
  if (hptq_board_write(first, sizeof first)) return CANNOT_WRITE;
  /* Any bytes are valid inputs, and take the same work. */
  for (int32_t call = 0; call < HARNESS_TIMED_CALLS; ++call) {
    memset(record, 0, sizeof record);
    timed_call();
    if (hptq_board_write(record, sizeof record)) return CANNOT_WRITE;
  }
  for (size_t i = HARNESS_ARENA_BYTES; i < sizeof arena; ++i) {
    if (arena[i] != PATTERN) return OVERRAN;
  }
#if HARNESS_STATE_BYTES
  for (size_t i = HARNESS_STATE_BYTES; i < sizeof state; ++i) {
    if (state[i] != PATTERN) return OVERRAN;
  }
#endif
  return RAN;
}
