/* A layer can take less time than waking a thread does, so idle workers poll for a while before
   they start to nap. */
#define _POSIX_C_SOURCE 200809L

#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

#define POLLS_BEFORE_A_NAP 10000

struct pool {
  void (*task)(void *context, int32_t index);
  void *context;
  atomic_int unclaimed, unfinished, stopping;
  int workers;
  pthread_t threads[];
};

/* Run one task, if any is left. */
static int help(struct pool *pool) {
  int left = atomic_load(&pool->unclaimed);
  while (left > 0) {
    if (atomic_compare_exchange_weak(&pool->unclaimed, &left, left - 1)) {
      pool->task(pool->context, left - 1);
      atomic_fetch_sub(&pool->unfinished, 1);
      return 1;
    }
  }
  return 0;
}

static void *work(void *argument) {
  const struct timespec nap = {0, 200000};
  struct pool *pool = argument;
  int polls = 0;
  while (!atomic_load(&pool->stopping)) {
    if (help(pool)) {
      polls = 0;
    } else if (polls < POLLS_BEFORE_A_NAP) {
      ++polls;
      sched_yield();
    } else {
      nanosleep(&nap, NULL);
    }
  }
  return NULL;
}

void pool_for(void *argument, void (*task)(void *context, int32_t index), void *context,
              int32_t count) {
  struct pool *pool = argument;
  pool->task = task;
  pool->context = context;
  atomic_store(&pool->unfinished, count);
  atomic_store(&pool->unclaimed, count);
  while (help(pool)) continue;
  while (atomic_load(&pool->unfinished)) sched_yield();
}

struct pool *pool_start(int threads) {
  struct pool *pool = calloc(1, sizeof *pool + (size_t)threads * sizeof(pthread_t));
  for (; pool && pool->workers < threads - 1; ++pool->workers) {
    if (pthread_create(&pool->threads[pool->workers], NULL, work, pool)) {
      pool_stop(pool);
      return NULL;
    }
  }
  return pool;
}

void pool_stop(struct pool *pool) {
  atomic_store(&pool->stopping, 1);
  for (int i = 0; i < pool->workers; ++i) pthread_join(pool->threads[i], NULL);
  free(pool);
}
