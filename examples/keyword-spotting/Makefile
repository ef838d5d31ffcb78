# `make` builds the firmware and runs it under QEMU. DATA names a folder with your own model.
BUILD ?= build
DATA ?= $(BUILD)/toy
HPTQ ?= hptq
PYTHON ?= python

CC = arm-none-eabi-gcc
CFLAGS = -mcpu=cortex-m4 -mthumb -O2 -std=c99 -Wall -Wextra -pedantic
LDFLAGS = --specs=nano.specs --specs=rdimon.specs -nostartfiles -T firmware.ld -Wl,--gc-sections

.PHONY: run
run: $(BUILD)/firmware.elf
	cd $(DATA) && qemu-system-arm -M mps2-an386 -display none -monitor none -serial none \
	    -semihosting-config enable=on,target=native -kernel $(abspath $<)

$(BUILD)/firmware.elf: main.c startup.c $(BUILD)/kws/kws.c firmware.ld
	$(CC) $(CFLAGS) -I$(BUILD)/kws $(filter %.c,$^) $(LDFLAGS) -lm -o $@

$(BUILD)/kws/kws.c: $(DATA)/model.onnx
	$(HPTQ) compile $< -c $(DATA)/calibration.npz --target cortex-m4 --name kws -o $(@D)

$(BUILD)/toy/model.onnx: make_model.py
	$(PYTHON) $< $(@D)
