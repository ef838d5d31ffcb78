# `make` builds the firmware and runs it under QEMU. DATA names a folder with your own model.
BUILD ?= build
DATA ?= $(BUILD)/toy
FLAGS ?= --state memory=next_memory --hop 160
HPTQ ?= hptq
PYTHON ?= python

BOARD = ../keyword-spotting
CC = arm-none-eabi-gcc
CFLAGS = -mcpu=cortex-m4 -mthumb -O2 -std=c99 -Wall -Wextra -pedantic
LDFLAGS = --specs=nano.specs --specs=rdimon.specs -nostartfiles -Wl,--gc-sections \
    -Wl,--defsym=flash_bytes=512K -T $(BOARD)/firmware.ld

.PHONY: run
run: $(BUILD)/firmware.elf
	cd $(DATA) && qemu-system-arm -M mps2-an386 -display none -monitor none -serial none \
	    -semihosting-config enable=on,target=native -kernel $(abspath $<)

$(BUILD)/firmware.elf: main.c $(BOARD)/startup.c $(BUILD)/vad/vad.c $(BOARD)/firmware.ld
	$(CC) $(CFLAGS) -I$(BUILD)/vad $(filter %.c,$^) $(LDFLAGS) -lm -o $@

$(BUILD)/vad/vad.c: $(DATA)/model.onnx
	$(HPTQ) compile $< -c $(DATA)/calibration $(FLAGS) --target cortex-m4 --name vad -o $(@D)

$(BUILD)/toy/model.onnx: make_model.py
	$(PYTHON) $< $(@D)
