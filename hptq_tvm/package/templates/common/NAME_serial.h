/* Lets `hptq run --port` and `hptq eval --port` run the model '@name@' on this board.

     static @name@_serial line;
     @name@_serial_begin(&line, arena, state, send_byte, microseconds);
     for (;;) @name@_serial_receive(&line, read_byte());

   A frame is as in SLIP, and ends with the CRC-32 of its other bytes. Anything else on the line is
   ignored, so the firmware may print. Numbers are little-endian.
     request: command (1 byte), port (1), session (4), number (4), offset (4), then any data
     answer:  status (1), the request's number (4), then any data */
#ifndef @NAME@_HPTQ_SERIAL_H
#define @NAME@_HPTQ_SERIAL_H

#include "@name@.h"

#include <string.h>

#define @NAME@_SERIAL_HEAD 14
#define @NAME@_SERIAL_FRAME (@NAME@_SERIAL_HEAD + @chunk@ + 4)

typedef struct {
  void *arena, *state;
  void (*send)(uint8_t byte);
  uint32_t (*microseconds)(void);
  volatile uint32_t systicks;
  /* The session is 0 until hptq has greeted the board, so that hptq notices a reset. */
  uint32_t session;
  /* A request to run may come again, if its answer was lost. It then gets the same results. */
  uint32_t ran, results[2];
  uint16_t length;
  uint8_t is_escaped, systick_control;
  uint8_t frame[@NAME@_SERIAL_FRAME];
} @name@_serial;

/* ---- Cycles. To use a counter of your own, define @NAME@_SERIAL_CYCLES() to read it. ---- */

#if defined(@NAME@_SERIAL_CYCLES)
static inline void @name@_serial_find_clock(@name@_serial *line) { (void)line; }

static inline uint32_t @name@_serial_count(@name@_serial *line, void (*run)(@name@_serial *)) {
  const uint32_t start = (uint32_t)@NAME@_SERIAL_CYCLES();
  run(line);
  return (uint32_t)@NAME@_SERIAL_CYCLES() - start;
}
#elif defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
#define @NAME@_SYSTICK(index) ((volatile uint32_t *)0xE000E010u)[index] /* CSR, RVR, CVR */
#define @NAME@_DWT(index) ((volatile uint32_t *)0xE0001000u)[index]     /* CTRL, CYCCNT */

static inline void @name@_serial_find_clock(@name@_serial *line) {
  line->systick_control = (uint8_t)@NAME@_SYSTICK(0);
#if __ARM_ARCH_ISA_THUMB >= 2
  *(volatile uint32_t *)0xE000EDFCu |= 1u << 24; /* DEMCR.TRCENA */
  @NAME@_DWT(0xFB0 / 4) = 0xC5ACCE55u;           /* A Cortex-M7 locks the unit. */
  @NAME@_DWT(0) |= 1;
#endif
}

static inline uint32_t @name@_serial_ticks(@name@_serial *line) {
  uint32_t periods, left;
  do {
    periods = line->systicks;
    left = @NAME@_SYSTICK(2);
  } while (periods != line->systicks);
  return periods * (@NAME@_SYSTICK(1) + 1) - left;
}

/* Returns 0 where no counter can tell. */
static inline uint32_t @name@_serial_count(@name@_serial *line, void (*run)(@name@_serial *)) {
  uint32_t start, cycles;
#if __ARM_ARCH_ISA_THUMB >= 2
  start = @NAME@_DWT(1);
  if (@NAME@_DWT(1) != start) { /* Not every part has this counter. */
    run(line);
    return @NAME@_DWT(1) - start;
  }
#endif
  if (line->systick_control & 1) { /* SysTick is the firmware's. It must count the core's clock. */
    start = @name@_serial_ticks(line);
    run(line);
    cycles = @name@_serial_ticks(line) - start;
    return line->systicks && line->systick_control & 4 ? cycles : 0;
  }
  @NAME@_SYSTICK(1) = 0xFFFFFF;
  @NAME@_SYSTICK(2) = 0;
  @NAME@_SYSTICK(0) = 5;
  run(line);
  cycles = (0u - @NAME@_SYSTICK(2)) & 0xFFFFFF;
  if (@NAME@_SYSTICK(0) >> 16 & 1) cycles = 0; /* It has wrapped. */
  @NAME@_SYSTICK(0) = 0;
  return cycles;
}
#else
static inline void @name@_serial_find_clock(@name@_serial *line) { (void)line; }

static inline uint32_t @name@_serial_count(@name@_serial *line, void (*run)(@name@_serial *)) {
  run(line);
  return 0;
}
#endif

/* ---- Frames ---- */

static inline uint32_t @name@_serial_crc(uint32_t crc, const uint8_t *data, size_t size) {
  crc = ~crc;
  while (size--) {
    crc ^= *data++;
    for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (0xEDB88320u & (0u - (crc & 1)));
  }
  return ~crc;
}

static inline uint32_t @name@_serial_word(const uint8_t *bytes) {
  uint32_t word;
  memcpy(&word, bytes, 4);
  return word;
}

static inline void @name@_serial_put(@name@_serial *line, const void *data, size_t size) {
  for (const uint8_t *at = (const uint8_t *)data; size--; ++at) {
    if (*at == 0xC0 || *at == 0xDB) line->send(0xDB);
    line->send(*at == 0xC0 ? 0xDC : *at == 0xDB ? 0xDD : *at);
  }
}

static inline void @name@_serial_answer(
    @name@_serial *line, uint8_t status, const void *data, size_t size) {
  uint8_t head[5];
  uint32_t crc;
  head[0] = status;
  memcpy(head + 1, line->frame + 6, 4);
  crc = @name@_serial_crc(@name@_serial_crc(0, head, 5), (const uint8_t *)data, size);
  line->send(0xC0);
  @name@_serial_put(line, head, 5);
  @name@_serial_put(line, data, size);
  @name@_serial_put(line, &crc, 4);
  line->send(0xC0);
}

/* ---- Commands ---- */

static inline void @name@_serial_model(@name@_serial *line) {
#ifdef @NAME@_STATE_BYTES
  @name@_step(line->arena, line->state);
#else
  @name@_run(line->arena);
#endif
}

static inline void @name@_serial_self_test(@name@_serial *line) {
#if defined(HPTQ_NO_SELF_TEST)
  line->results[0] = 0;
#elif defined(@NAME@_STATE_BYTES)
  line->results[0] = (uint32_t)@name@_self_test_in(line->arena, line->state);
#else
  line->results[0] = (uint32_t)@name@_self_test(line->arena);
#endif
}

static inline void @name@_serial_run(@name@_serial *line, int starts_stream) {
  uint32_t start;
#ifdef @NAME@_STATE_BYTES
  if (starts_stream) @name@_reset(line->state);
#endif
  (void)starts_stream;
  start = line->microseconds ? line->microseconds() : 0;
  line->results[0] = @name@_serial_count(line, @name@_serial_model);
  line->results[1] = line->microseconds ? line->microseconds() - start : 0;
}

/* Where these bytes of a port are, or null. The outputs are numbered after the inputs. */
static inline uint8_t *@name@_serial_place(
    @name@_serial *line, uint8_t port, uint32_t offset, uint32_t size) {
  static const uint32_t ports[][2] = {
@ports@  };
  if (port >= sizeof ports / sizeof *ports) return 0;
  if (offset > ports[port][1] || size > ports[port][1] - offset) return 0;
  return (uint8_t *)line->arena + ports[port][0] + offset;
}

static inline void @name@_serial_obey(@name@_serial *line, uint32_t size) {
  enum { DONE = 0x80, FORGOTTEN, REFUSED };
  static const char identity[] = "@protocol@ " @NAME@_MODEL_HASH " @name@ " @NAME@_TARGET;
  const uint8_t command = line->frame[0], *data = line->frame + @NAME@_SERIAL_HEAD;
  const uint32_t session = @name@_serial_word(line->frame + 2);
  const uint32_t number = @name@_serial_word(line->frame + 6);
  const uint32_t offset = @name@_serial_word(line->frame + 10);
  uint8_t *place;
  if (command == 'R' && size == 4) size = @name@_serial_word(data);
  place = @name@_serial_place(line, line->frame[1], offset, size);

  if (command == 'H') { /* hello */
    line->session = session;
    line->ran = number;
    @name@_serial_answer(line, DONE, identity, sizeof identity - 1);
  } else if (session != line->session) {
    @name@_serial_answer(line, FORGOTTEN, data, 0);
  } else if (command == 'W' && place) { /* write */
    memcpy(place, data, size);
    @name@_serial_answer(line, DONE, data, 0);
  } else if (command == 'R' && place) { /* read */
    @name@_serial_answer(line, DONE, place, size);
  } else if (command == 'G' || command == 'T') { /* go, or test */
    if (number != line->ran && command == 'G') @name@_serial_run(line, offset != 0);
    if (number != line->ran && command == 'T') @name@_serial_self_test(line);
    line->ran = number;
    @name@_serial_answer(line, DONE, line->results, sizeof line->results);
  } else {
    @name@_serial_answer(line, REFUSED, data, 0);
  }
}

/* ---- What a firmware calls ---- */

/* `state` is null for a model that has none. `send` waits until it can write one byte.
   `microseconds` reads a clock, or is null. Call this after SysTick has been set up, if it is. */
static inline void @name@_serial_begin(@name@_serial *line, void *arena, void *state,
    void (*send)(uint8_t byte), uint32_t (*microseconds)(void)) {
  memset((void *)line, 0, sizeof *line);
  line->arena = arena;
  line->state = state;
  line->send = send;
  line->microseconds = microseconds;
  @name@_serial_find_clock(line);
}

/* Call it with each byte that arrives, and not in an interrupt: it may run the model. */
static inline void @name@_serial_receive(@name@_serial *line, uint8_t code) {
  const uint32_t length = line->length;
  if (code == 0xC0) {
    line->length = line->is_escaped = 0;
    if (length < @NAME@_SERIAL_HEAD + 4 || line->frame[0] >= 0x80) return;
    if (@name@_serial_crc(0, line->frame, length - 4) != @name@_serial_word(line->frame + length - 4)) {
      return;
    }
    @name@_serial_obey(line, length - @NAME@_SERIAL_HEAD - 4);
  } else if (code == 0xDB) {
    line->is_escaped = 1;
  } else if (length < @NAME@_SERIAL_FRAME) {
    line->frame[line->length++] = !line->is_escaped ? code : code == 0xDC ? 0xC0 : 0xDB;
    line->is_escaped = 0;
  }
}

/* On a core with no DWT counter, call this from SysTick's handler if the firmware has one. */
static inline void @name@_serial_systick(@name@_serial *line) { line->systicks = line->systicks + 1; }

#endif
