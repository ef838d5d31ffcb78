/* Tests the model on this board, and then answers `hptq run --port` and `hptq eval --port`. */
#include <zephyr/drivers/uart.h>
#include <zephyr/kernel.h>

#include "@name@_serial.h"

@memory@
static @name@_serial line;
static const struct device *const uart = DEVICE_DT_GET(DT_CHOSEN(zephyr_console));

static void send_byte(uint8_t code) { uart_poll_out(uart, code); }

static uint32_t read_clock(void) { return (uint32_t)k_ticks_to_us_floor64(k_uptime_ticks()); }

int main(void) {
  printk("self-test %s\n", @self_test@ == 0 ? "passed" : "FAILED");
  @name@_serial_begin(&line, arena, @state@, send_byte, read_clock);
  for (;;) {
    unsigned char code;
    if (uart_poll_in(uart, &code) == 0) @name@_serial_receive(&line, code);
  }
}
