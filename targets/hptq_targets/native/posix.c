/* The clock, the stack and the threads of a POSIX process. */
#define _POSIX_C_SOURCE 200809L

#include "hptq_board.h"

#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define MOST_THREADS 256
#define STACK_BYTES (1 << 20)
#define PAINT 0xC3
/* A waiting thread spins this often before it lets another have its core. */
#define SPINS 20000

uint64_t hptq_board_clock(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

/* Stack use: a thread runs the function on a painted stack. */

/* A thread's stack may have to start on a page, and pages have up to 64 KiB. */
static uint8_t stack[STACK_BYTES] __attribute__((aligned(65536)));
static void (*measured)(void);
static uint32_t stack_use;

__attribute__((no_sanitize_address)) static void *measure(void *unused) {
  const volatile uint8_t *lowest = stack;
  measured();
  while (*lowest == PAINT) ++lowest;
  stack_use = (uint32_t)((uintptr_t)__builtin_frame_address(0) - (uintptr_t)lowest);
  return unused;
}

static void need(int error, const char *what) {
  if (error) {
    fprintf(stderr, "cannot %s: %s\n", what, strerror(error));
    exit(1);
  }
}

uint32_t hptq_board_stack_use(void (*function)(void)) {
  pthread_attr_t attributes;
  pthread_t thread;
  measured = function;
  memset(stack, PAINT, sizeof stack);
  need(pthread_attr_init(&attributes), "make a thread");
  need(pthread_attr_setstack(&attributes, stack, sizeof stack), "give a thread its stack");
  need(pthread_create(&thread, &attributes, measure, NULL), "start a thread");
  need(pthread_join(thread, NULL), "wait for a thread");
  pthread_attr_destroy(&attributes);
  return stack_use;
}

/* The pool: index i goes to worker i, whose cache holds those rows from the layer before. The
   caller takes back any index that its worker has not begun, so a busy core delays nothing. */

enum { IDLE, POSTED, RUNNING };

/* The alignment keeps any two workers out of one cache line. */
static struct worker {
  int state;
  void (*task)(void *context, int32_t index);
  void *context;
} __attribute__((aligned(128))) workers[MOST_THREADS];
static int32_t started = 1;

static void await(struct worker *worker, int state) {
  for (int spins = 0; __atomic_load_n(&worker->state, __ATOMIC_ACQUIRE) != state;) {
    if (spins < SPINS) {
      ++spins;
      /* No PAUSE on x86: a hypervisor may take the core away from a guest that loops on it. */
#if defined(__aarch64__)
      __asm__ volatile("yield");
#endif
    } else {
      sched_yield();
    }
  }
}

static void run_if_posted(struct worker *worker) {
  int posted = POSTED;
  if (__atomic_compare_exchange_n(&worker->state, &posted, RUNNING, 0, __ATOMIC_ACQUIRE,
                                  __ATOMIC_RELAXED)) {
    worker->task(worker->context, (int32_t)(worker - workers));
    __atomic_store_n(&worker->state, IDLE, __ATOMIC_RELEASE);
  }
}

static void *work(void *worker) {
  for (;;) {
    await(worker, POSTED);
    run_if_posted(worker);
  }
  return NULL;
}

void hptq_board_parallel_for(void (*task)(void *context, int32_t index), void *context,
                             int32_t count) {
  for (; started < count; ++started) {
    pthread_t thread;
    need(pthread_create(&thread, NULL, work, &workers[started]), "start a thread");
    pthread_detach(thread);
  }
  for (int32_t i = 1; i < count; ++i) {
    workers[i].task = task;
    workers[i].context = context;
    __atomic_store_n(&workers[i].state, POSTED, __ATOMIC_RELEASE);
  }
  task(context, 0);
  for (int32_t i = 1; i < count; ++i) run_if_posted(&workers[i]);
  for (int32_t i = 1; i < count; ++i) await(&workers[i], IDLE);
}
