// Tests the model on this board, and then answers `hptq run --port` and `hptq eval --port`.
// Open the serial monitor at 115200 baud to see the result, and close it before you run hptq.
#include <Arduino.h>

#include <@name@.h>
#include <@name@_serial.h>

@memory@
static @name@_serial line;

static void send_byte(uint8_t code) { Serial.write(code); }

static uint32_t read_clock() { return micros(); }

void setup() {
  Serial.begin(115200);
  while (!Serial) delay(10);
  Serial.println(@self_test@ == 0 ? "self-test passed" : "self-test FAILED");

  // Your own sketch writes its data here. @name@.h tells what each code stands for.
  const unsigned long start = micros();
@inference@
  const unsigned long spent = micros() - start;
  Serial.print("microseconds for a run: ");
  Serial.println(spent);

  @name@_serial_begin(&line, arena, @state@, send_byte, read_clock);
}

void loop() {
  while (Serial.available() > 0) @name@_serial_receive(&line, (uint8_t)Serial.read());
}
