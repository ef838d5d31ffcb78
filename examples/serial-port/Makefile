# `make` builds the firmware for the package in PACKAGE, and `make serve` starts it under QEMU.
BUILD ?= build
PACKAGE ?= $(BUILD)/model
HPTQ ?= hptq
BOARD := ../keyword-spotting

CC = arm-none-eabi-gcc
CFLAGS = -mcpu=cortex-m4 -mthumb -O2 -std=c99 -Wall -Wextra -pedantic
LDFLAGS = --specs=nano.specs --specs=rdimon.specs -nostartfiles -T $(BOARD)/firmware.ld

$(BUILD)/firmware.elf: main.c $(BOARD)/startup.c $(PACKAGE)/model.c
	$(CC) $(CFLAGS) -I$(PACKAGE) $^ $(LDFLAGS) -o $@

$(BUILD)/model/model.c:
	$(HPTQ) compile ../fashion/model.onnx -c ../fashion/calibration.npz --target cortex-m4 -o $(@D)

.PHONY: serve
serve: $(BUILD)/firmware.elf
	qemu-system-arm -M mps2-an386 -display none -monitor none -serial pty \
	    -semihosting-config enable=on,target=native -kernel $<
