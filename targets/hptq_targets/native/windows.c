/* The clock, the stack and the threads of a Windows process. */
#include "hptq_board.h"

#include <windows.h>

#define PAINTED_BYTES (1 << 18)
#define PAINT 0xC3

uint64_t hptq_board_clock(void) {
  LARGE_INTEGER now, rate;
  QueryPerformanceCounter(&now);
  QueryPerformanceFrequency(&rate);
  return (uint64_t)(now.QuadPart / rate.QuadPart * 1000000000 +
                    now.QuadPart % rate.QuadPart * 1000000000 / rate.QuadPart);
}

/* Paints the stack below its caller, and returns the lowest address of that. */
__attribute__((noinline)) static uintptr_t paint(void) {
  volatile uint8_t room[PAINTED_BYTES];
  volatile uintptr_t lowest = (uintptr_t)room;
  for (size_t i = PAINTED_BYTES; i--;) room[i] = PAINT;
  return lowest;
}

uint32_t hptq_board_stack_use(void (*function)(void)) {
  const volatile uint8_t *const lowest = (const volatile uint8_t *)paint();
  uint32_t unused = 0;
  function();
  while (unused < PAINTED_BYTES && lowest[unused] == PAINT) ++unused;
  return PAINTED_BYTES - unused;
}

static void (*shared_task)(void *context, int32_t index);
static volatile LONG taken;

static void CALLBACK work(PTP_CALLBACK_INSTANCE instance, void *context, PTP_WORK item) {
  (void)instance, (void)item;
  shared_task(context, InterlockedIncrement(&taken));
}

void hptq_board_parallel_for(void (*task)(void *context, int32_t index), void *context,
                             int32_t count) {
  const PTP_WORK item = CreateThreadpoolWork(work, context, NULL);
  if (!item) ExitProcess(1);
  shared_task = task;
  taken = 0;
  for (int32_t i = 1; i < count; ++i) SubmitThreadpoolWork(item);
  task(context, 0);
  WaitForThreadpoolWorkCallbacks(item, FALSE);
  CloseThreadpoolWork(item);
}
