/* Names the garment in each 28 x 28 picture on standard input, on several cores. */
#define _POSIX_C_SOURCE 200809L

#include "fashion.h"
#include "pool.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define MOST_THREADS 4

static const char *const GARMENTS[FASHION_OUTPUT0_COUNT] = {
    "T-shirt", "trousers", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "boot",
};

/* Each thread needs some working memory of its own, beyond what fashion_run does. */
FASHION_ALIGNED(FASHION_ARENA_ALIGNMENT)
static uint8_t arena[FASHION_ARENA_BYTES_FOR(MOST_THREADS)];

static int likeliest(const fashion_output0_t *codes) {
  static const float scales[] = FASHION_OUTPUT0_SCALES, offsets[] = FASHION_OUTPUT0_OFFSETS;
  float best_score = 0;
  int best = 0;
  for (int i = 0; i < FASHION_OUTPUT0_COUNT; ++i) {
    const int c = i % FASHION_OUTPUT0_SCALE_COUNT;
    const float score = ldexpf(codes[i], FASHION_OUTPUT0_EXPONENT) * scales[c] + offsets[c];
    if (i == 0 || score > best_score) {
      best_score = score;
      best = i;
    }
  }
  return best;
}

int main(int argc, char **argv) {
  const int threads = argc > 1 ? atoi(argv[1]) : MOST_THREADS;
  struct pool *pool;
  if (argc > 2 || threads < 1 || threads > MOST_THREADS) {
    fprintf(stderr, "usage: %s [THREADS, 1 to %d] < PICTURES\n", argv[0], MOST_THREADS);
    return 2;
  }
  if (!(pool = pool_start(threads))) {
    fprintf(stderr, "cannot start %d threads\n", threads);
    return 1;
  }
  /* The input's codes are the raw pixels: fashion.h gives it a step of 1 and no offset. */
  while (fread(fashion_input0(arena), FASHION_INPUT0_BYTES, 1, stdin) == 1) {
    fashion_run_parallel(arena, pool_for, pool, threads);
    puts(GARMENTS[likeliest(fashion_output0(arena))]);
  }
  pool_stop(pool);
  return ferror(stdin) != 0;
}
