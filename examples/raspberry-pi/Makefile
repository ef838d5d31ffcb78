# `make` builds the program and runs it under QEMU on ten pictures.
BUILD ?= ../../build/raspberry-pi
TARGET ?= cortex-a53
PICTURES ?= 10
THREADS ?= 4
HPTQ ?= hptq
PYTHON ?= python
EMULATOR ?= qemu-aarch64 -cpu $(TARGET)

CC = aarch64-linux-gnu-gcc
CFLAGS = -O2 -std=c11 -Wall -Wextra -pedantic -pthread
FASHION = ../fashion

.PHONY: run
run: $(BUILD)/garments $(BUILD)/pictures.bin
	head -c $$(($(PICTURES) * 28 * 28)) $(BUILD)/pictures.bin | $(EMULATOR) $< $(THREADS)

$(BUILD)/garments: main.c pool.c $(BUILD)/fashion/libfashion.a pool.h
	$(CC) $(CFLAGS) -I$(BUILD)/fashion $(filter-out %.h,$^) -static -lm -o $@

$(BUILD)/fashion/libfashion.a: $(FASHION)/model.onnx
	$(HPTQ) compile $< -c $(FASHION)/calibration.npz --target $(TARGET) --name fashion -o $(@D)

$(BUILD)/pictures.bin: $(FASHION)/test.npz
	mkdir -p $(@D)
	$(PYTHON) -c "import numpy; numpy.load('$<')['pixels'].tofile('$@')"
