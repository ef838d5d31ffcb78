import struct
import subprocess
from dataclasses import replace
from importlib.resources import files

import pytest

from hptq_targets import hptq_runners
from hptq_tvm.errors import HptqError
from hptq_tvm.target import load_target
from tests.targets.mcu.cores import EVERY_CORE, core

HARNESS = """
#include "hptq_board.h"

static void spin(uint32_t turns) /* two instructions a turn */
{
#ifdef __riscv
    __asm__ volatile("1: addi %0, %0, -1\\n bnez %0, 1b" : "+r"(turns));
#else
    __asm__ volatile(".syntax unified\\n 1: subs %0, #1\\n bne 1b" : "+l"(turns) : : "cc");
#endif
}

static void fill_600_bytes(void)
{
    volatile uint8_t bytes[600];
    for (int i = 0; i < 600; ++i) bytes[i] = 1;
}

int hptq_harness(void)
{
    uint32_t turns;
    uint64_t figures[2];
    if (hptq_board_read(&turns, 4)) return 3;
    figures[0] = hptq_board_clock();
    spin(turns);
    figures[0] = hptq_board_clock() - figures[0];
    figures[1] = hptq_board_stack_use(fill_600_bytes);
    return hptq_board_write(figures, sizeof figures);
}
"""
UNALIGNED = """
#include <stdint.h>
static uint32_t words[2];
static volatile uintptr_t offset = 1;
int hptq_harness(void) { return (int)*(volatile uint32_t *)((uintptr_t)words + offset); }
"""


def execute(name, source, folder, given=b""):
    target = load_target(name)
    board = hptq_runners()[target.runner["kind"]](target)
    (folder / "harness.c").write_text(source)
    (folder / "input.bin").write_bytes(given)
    compiler = [target.toolchain.cc, *target.toolchain.flags, f"-I{files('hptq_tvm.target')}"]
    link = ["harness.c", *board.sources, *board.flags, "-o", "program"]
    subprocess.run([*compiler, *link], cwd=folder, check=True)
    command = [*board.launcher, "program"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("name", EVERY_CORE)
def test_a_board_counts_a_known_loop_and_a_known_stack_frame(name, tmp_path):
    done = execute(name, HARNESS, tmp_path, struct.pack("<I", 15_000_000))
    assert done.returncode == 0, done.stderr
    instructions, stack = struct.unpack("<QQ", (tmp_path / "output.bin").read_bytes())
    assert instructions == pytest.approx(30_000_000, abs=150)
    assert 600 <= stack <= 624


@pytest.mark.parametrize("name", [core("cortex-m4"), core("rv32imc")])
def test_a_short_input_fails_the_read_and_the_status_comes_back(name, tmp_path):
    assert execute(name, HARNESS, tmp_path, b"\x01").returncode == 3


@pytest.mark.parametrize("name", [core("cortex-m33"), core("rv32imc")])
def test_a_fault_ends_the_emulator_with_a_message(name, tmp_path):
    source = "int hptq_harness(void) { ((void (*)(void))0x0F000000)(); return 0; }"
    done = execute(name, source, tmp_path)
    assert done.returncode != 0
    assert "processor fault" in done.stderr


@pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
def test_an_unaligned_word_faults_on_cortex_m0plus_and_not_on_cortex_m3(tmp_path):
    assert "fault 0x01000000" in execute("cortex-m0plus", UNALIGNED, tmp_path).stderr
    assert execute("cortex-m3", UNALIGNED, tmp_path).returncode == 0


def test_an_unknown_board_is_refused_with_the_known_ones():
    target = replace(load_target("cortex-m4"), runner={"kind": "qemu-cortex-m", "board": "nucleo"})
    with pytest.raises(HptqError, match=r"'nucleo'.*mps2-an386"):
        hptq_runners()["qemu-cortex-m"](target)
