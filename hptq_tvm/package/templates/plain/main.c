/* Runs the model once. Copy this file to start a program of your own. */
#include "@name@.h"

#include <string.h>

#if defined(__unix__) || defined(__APPLE__) || defined(_WIN32)
#include <stdio.h>
#define REPORT(index, code) printf("greatest output: number %d, code %d\n", index, code)
#else
#define REPORT(index, code) (void)(code)
#endif

@memory@

int main(void) {
  const @name@_output0_t *output = @name@_output0(arena);
  int best = 0;

  /* Put your own data here. @name@.h tells what each code stands for. */
@inference@

  for (int i = 1; i < @NAME@_OUTPUT0_COUNT; ++i) {
    best = output[i] > output[best] ? i : best;
  }
  REPORT(best, output[best]);
  return 0;
}
