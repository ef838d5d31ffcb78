/* Runs the model once. Copy this file to start a program of your own. */
#include "model.h"

#include <string.h>

#if defined(__unix__) || defined(__APPLE__) || defined(_WIN32)
#include <stdio.h>
#define REPORT(index, code) printf("greatest output: number %d, code %d\n", index, code)
#else
#define REPORT(index, code) (void)(code)
#endif

MODEL_DEFINE_ARENA(arena);

int main(void) {
  const model_output0_t *output = model_output0(arena);
  int best = 0;

  /* Put your own data here. model.h tells what each code stands for. */
  memset(model_input0(arena), 0, MODEL_INPUT0_BYTES);

  model_run(arena);

  for (int i = 1; i < MODEL_OUTPUT0_COUNT; ++i) {
    best = output[i] > output[best] ? i : best;
  }
  REPORT(best, output[best]);
  return 0;
}
