import subprocess
from pathlib import Path

import numpy as np
import pytest

import hptq_tvm.target
from hptq_targets import hptq_runners
from hptq_tvm.target import load_target

HARNESS = r"""
#include "hptq_board.h"

static void nothing(void) {}
static void nops(void) { __asm__ volatile(".rept 1001\nnop\n.endr"); }
static void deep(void) { volatile char bytes[4000]; bytes[0] = 1; }

static __attribute__((noipa)) uint64_t cost(void (*function)(void)) {
  const uint64_t start = hptq_board_clock();
  function();
  return hptq_board_clock() - start;
}

int hptq_harness(void) {
  uint64_t results[] = {0, cost(nops) - cost(nothing), hptq_board_stack_use(deep)};
  hptq_board_read(results, sizeof *results);
  if (!results[0]) __builtin_trap();
  return hptq_board_write(results, sizeof results);
}
"""
TARGETS = [
    pytest.param(
        "cortex-a7", marks=pytest.mark.needs("arm-linux-gnueabihf-gcc", "qemu-system-arm")
    ),
    pytest.param(
        "cortex-a53", marks=pytest.mark.needs("aarch64-linux-gnu-gcc", "qemu-system-aarch64")
    ),
]


def run(name, folder, number):
    target = load_target(name)
    board = hptq_runners()["virt"](target)
    (folder / "harness.c").write_text(HARNESS)
    np.uint64(number).tofile(folder / "input.bin")
    include = f"-I{Path(hptq_tvm.target.__file__).parent}"
    build = [target.toolchain.cc, *target.toolchain.flags, include, "harness.c", *board.sources]
    subprocess.run([*build, *board.flags, "-o", "program"], cwd=folder, check=True)
    return subprocess.run([*board.launcher, "program"], cwd=folder, timeout=60).returncode


@pytest.mark.parametrize("name", TARGETS)
def test_the_board_counts_instructions_exactly_and_measures_the_stack(name, tmp_path):
    assert run(name, tmp_path, 12345) == 0
    echo, instructions, stack = np.fromfile(tmp_path / "output.bin", np.uint64)
    assert (echo, instructions) == (12345, 1001)
    assert 3990 <= stack <= 4032


@pytest.mark.parametrize("name", TARGETS)
def test_a_fault_ends_the_run_with_an_error(name, tmp_path):
    assert run(name, tmp_path, 0) != 0
