"""The microcontroller targets, each marked with the programs that it needs."""

import pytest


def core(name):
    if name.startswith("rv32"):
        programs = "riscv64-unknown-elf-gcc", "qemu-system-riscv32"
    else:
        programs = "arm-none-eabi-gcc", "qemu-system-arm"
    return pytest.param(name, marks=pytest.mark.needs(*programs))


EVERY_CORE = [
    *(
        core(f"cortex-{name}")
        for name in ["m0", "m0plus", "m3", "m4", "m7", "m23", "m33", "m55", "m85"]
    ),
    core("rv32imc"),
]
