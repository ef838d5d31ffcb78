/* Tests the model, and runs it once. Call this function from your own program. */
#include "@name@.h"

#include <string.h>

@memory@

/* Returns 0 if the self-test passed. */
int @name@_example(void) {
  const int failure = @self_test@;
  if (failure) return failure;

  /* Put your own data here. @name@.h tells what each code stands for. */
@inference@
  return 0;
}
