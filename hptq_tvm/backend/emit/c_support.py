"""The macros and small functions that generated C relies on. Only those in use are emitted."""

import re
from collections.abc import Iterator
from string import Template

from ...target import Target

_BASICS = Template("""\
#include <limits.h>
#include <stdint.h>
#include <string.h>

#if INT_MAX < 0x7fffffff || (defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__)
#error "This code needs a little-endian processor whose int has 32 bits."
#endif

/* The arena's bytes change type from layer to layer, so wide types may alias. Kernels stay out of
   line, so that the stack holds one at a time. */
#if (defined(__GNUC__) || defined(__clang__)) && !defined(__IAR_SYSTEMS_ICC__)
#define HPTQ_INLINE static inline __attribute__((always_inline, unused))
#define HPTQ_KERNEL static __attribute__((noinline))$code
#define HPTQ_MAY_ALIAS __attribute__((may_alias))
#define HPTQ_UNALIGNED __attribute__((may_alias, aligned(1)))
#elif defined(__IAR_SYSTEMS_ICC__)
#define HPTQ_INLINE static inline
#define HPTQ_KERNEL _Pragma("inline=never") _Pragma("optimize=no_tbaa") static$code
#define HPTQ_MAY_ALIAS
#else
#define HPTQ_INLINE static inline
#define HPTQ_KERNEL static$code
#define HPTQ_MAY_ALIAS
#endif
""")

_FIXED = {
    "hptq_shl": """\
/* C leaves the left shift of a negative number undefined. */
HPTQ_INLINE int32_t hptq_shl(int32_t a, int32_t n) { return (int32_t)((uint32_t)a << n); }""",
    "hptq_floor_div": """\
HPTQ_INLINE int32_t hptq_floor_div(int32_t a, int32_t b) {
  return a / b - (a % b != 0 && (a < 0) != (b < 0));
}""",
    "hptq_floor_mod": """\
HPTQ_INLINE int32_t hptq_floor_mod(int32_t a, int32_t b) {
  return a % b != 0 && (a < 0) != (b < 0) ? a % b + b : a % b;
}""",
    "hptq_bits_int32": """\
/* The bits of a positive number. */
HPTQ_INLINE int32_t hptq_bits_int32(int32_t a) {
#if (defined(__GNUC__) || defined(__clang__)) && INT_MAX == 0x7fffffff
  return 32 - __builtin_clz((unsigned)a);
#else
  int32_t bits = 1;
  while (a >>= 1) bits++;
  return bits;
#endif
}""",
    "hptq_bits_int64": """\
HPTQ_INLINE int32_t hptq_bits_int64(int64_t a) {
  return a >> 31 ? 31 + hptq_bits_int32((int32_t)(a >> 31)) : hptq_bits_int32((int32_t)a);
}""",
    "hptq_at": """\
HPTQ_INLINE void *hptq_at(void *block, int32_t offset) { return (uint8_t *)block + offset; }""",
    "hptq_crc": """\
#ifndef HPTQ_NO_SELF_TEST
/* CRC-32, as zlib has it. `volatile` makes it read the bytes, even if the compiler knows them. */
static uint32_t hptq_crc(uint32_t crc, const volatile void *data, size_t size) {
  crc = ~crc;
  for (size_t i = 0; i < size; ++i) {
    crc ^= ((const volatile uint8_t *)data)[i];
    for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (0xEDB88320u & (0u - (crc & 1)));
  }
  return ~crc;
}
#endif""",
    "HPTQ_EXTERN": """\
#ifdef __cplusplus
#define HPTQ_EXTERN extern "C"
#else
#define HPTQ_EXTERN extern
#endif""",
    "hptq_rows": """\
/* The rows of this pass: the `count` before `last`, where they exist. Returns whether any do. */
HPTQ_INLINE int hptq_rows(int32_t last, int32_t count, int32_t rows, int32_t *begin, int32_t *end) {
  *begin = last > count ? last - count : 0;
  *end = last < rows ? last : rows;
  return *begin < *end;
}""",
    "hptq_slot": """\
/* In a ring of `depth` slots, the one that was written `delay` steps ago. */
HPTQ_INLINE int32_t hptq_slot(const void *position, int32_t delay, int32_t depth) {
  const int32_t slot = *(const hptq_int32 *)position - delay;
  return slot < 0 ? slot + depth : slot;
}""",
    "hptq_slide": """\
/* Move the `kept` bytes at the end of a window to its start, which is `step` bytes before them. */
HPTQ_KERNEL void hptq_slide(void *window, int32_t step, int32_t kept) {
  uint8_t *to = (uint8_t *)window;
  for (; kept > 0; kept -= step, to += step) {
    memcpy(to, to + step, (size_t)(kept < step ? kept : step));
  }
}""",
}

_ALIGNED = Template("""\
HPTQ_INLINE ${type}_t hptq_load_$type(const void *p) { return *(const $pointee *)p; }
HPTQ_INLINE void hptq_store_$type(void *p, ${type}_t value) { *($pointee *)p = value; }""")

_UNALIGNED = Template("""\
#ifdef HPTQ_UNALIGNED
typedef ${type}_t HPTQ_UNALIGNED hptq_unaligned_$type;
HPTQ_INLINE ${type}_t hptq_load_unaligned_$type(const void *p) {
  return *(const hptq_unaligned_$type *)p;
}
HPTQ_INLINE void hptq_store_unaligned_$type(void *p, ${type}_t value) {
  *(hptq_unaligned_$type *)p = value;
}
#else
HPTQ_INLINE ${type}_t hptq_load_unaligned_$type(const void *p) {
  ${type}_t value;
  memcpy(&value, p, sizeof value);
  return value;
}
HPTQ_INLINE void hptq_store_unaligned_$type(void *p, ${type}_t value) {
  memcpy(p, &value, sizeof value);
}
#endif""")

_SCALARS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]


def pointee(dtype: str) -> str:
    """The C type through which memory is read as `dtype`."""
    return f"{dtype}_t" if dtype in ("int8", "uint8") else f"hptq_{dtype}"


def in_section(name: str) -> str:
    return f' __attribute__((section("{name}")))' if name else ""


def support(code: str, model: str, target: Target) -> str:
    """What must come before `code`."""
    used = set(re.findall(r"\b(?:hptq|HPTQ)_\w+", code))
    used |= {"hptq_bits_int32"} if "hptq_bits_int64" in used else set()
    used |= {"hptq_int32"} if "hptq_slot" in used else set()
    parts = [*_types(used), *(text for name, text in _FIXED.items() if name in used)]
    if "HPTQ_MODEL" in used:  # Routines in assembly make their symbols and sections from these.
        section = f'"{target.sections.code}"' if target.sections.code else '".text." symbol'
        parts.append(f'#define HPTQ_MODEL "{model}"\n#define HPTQ_CODE_SECTION(symbol) {section}')
    return "\n".join([_BASICS.substitute(code=in_section(target.sections.code)), *parts, ""])


def _types(used: set[str]) -> Iterator[str]:
    for dtype in _SCALARS:
        aligned = used & {f"hptq_load_{dtype}", f"hptq_store_{dtype}"}
        if pointee(dtype) != f"{dtype}_t" and (aligned or pointee(dtype) in used):
            yield f"typedef {dtype}_t HPTQ_MAY_ALIAS {pointee(dtype)};"
        if aligned:
            yield _ALIGNED.substitute(type=dtype, pointee=pointee(dtype))
        if used & {f"hptq_load_unaligned_{dtype}", f"hptq_store_unaligned_{dtype}"}:
            yield _UNALIGNED.substitute(type=dtype)
        for kind, sign in (("min", "<"), ("max", ">")):
            name = f"hptq_{kind}" if dtype == "int32" else f"hptq_{kind}_{dtype}"
            if name in used:
                signature = f"{dtype}_t {name}({dtype}_t a, {dtype}_t b)"
                yield f"HPTQ_INLINE {signature} {{ return a {sign} b ? a : b; }}"
