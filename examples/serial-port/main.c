/* A firmware that answers `hptq run --port`, for any model that is compiled with `--name model`.
   Only the three functions for the UART depend on the board, which is QEMU's mps2-an386. */
#include "model_serial.h"

#define UART ((volatile uint32_t *)0x40004000u)
enum { DATA, STATUS, CONTROL, DIVIDER = 4 };
enum { SENDING = 1, RECEIVED = 2 };

static void start_uart(void) {
  UART[DIVIDER] = 25000000 / 115200;
  UART[CONTROL] = SENDING | RECEIVED;
}

static void send_byte(uint8_t code) {
  while (UART[STATUS] & SENDING) {}
  UART[DATA] = code;
}

static uint8_t read_byte(void) {
  while (!(UART[STATUS] & RECEIVED)) {}
  return (uint8_t)UART[DATA];
}

MODEL_DEFINE_ARENA(arena);
#ifdef MODEL_STATE_BYTES
MODEL_DEFINE_STATE(state);
#else
#define state NULL
#endif

int main(void) {
  static model_serial line;
  start_uart();
  for (const char *text = "ready\r\n"; *text; ++text) send_byte((uint8_t)*text);
  model_serial_begin(&line, arena, state, send_byte, NULL);
  for (;;) model_serial_receive(&line, read_byte());
}
