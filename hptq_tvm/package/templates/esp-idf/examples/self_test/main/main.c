/* Tests the model on this board, and then answers `hptq run --port` and `hptq eval --port`.
   It uses UART 0, and ESP-IDF 5 or later. */
#include <stdio.h>

#include "driver/uart.h"
#include "esp_cpu.h"
#include "esp_timer.h"
#include "freertos/FreeRTOS.h"

#define @NAME@_SERIAL_CYCLES() esp_cpu_get_cycle_count()
#include "@name@_serial.h"

@memory@
static @name@_serial line;

static void send_byte(uint8_t code) { uart_write_bytes(UART_NUM_0, &code, 1); }

static uint32_t read_clock(void) { return (uint32_t)esp_timer_get_time(); }

void app_main(void) {
  printf("self-test %s\n", @self_test@ == 0 ? "passed" : "FAILED");
  ESP_ERROR_CHECK(uart_driver_install(UART_NUM_0, 1024, 0, 0, NULL, 0));
  @name@_serial_begin(&line, arena, @state@, send_byte, read_clock);
  for (;;) {
    uint8_t code;
    if (uart_read_bytes(UART_NUM_0, &code, 1, portMAX_DELAY) == 1) {
      @name@_serial_receive(&line, code);
    }
  }
}
