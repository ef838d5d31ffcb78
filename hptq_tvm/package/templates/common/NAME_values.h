/* Optional: converts between floats and the codes of the model '@name@', and names its classes.
   It needs no maths library. Values are in the stored order, which has the channels last. */
#ifndef @NAME@_HPTQ_VALUES_H
#define @NAME@_HPTQ_VALUES_H

#include "@name@.h"

/* The nearest whole number within the limits. Halves round up, and NaN gives the lowest. */
static inline int32_t @name@_nearest(float value, int32_t lowest, int32_t highest) {
  int32_t code;
  if (!(value > (float)lowest)) return lowest;
  if (value >= (float)highest) return highest;
  code = (int32_t)value;
  code -= value < (float)code;
  return code + (value >= (float)code + 0.5f);
}
@conversions@@classes@
#endif
