"""The weights of a dense convolution, as the package stores them."""

import numpy as np

from hptq_tvm.backend import Operands, tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from .vectors import load, shifted


class Weights:
    """Blocks of int8. Those of 4 bits are stored two to a byte, and unpacked a block at a time."""

    def __init__(self, blocks: Array, bits: int, width: int) -> None:
        self._width, self.scratch = width, 0
        if bits <= 4:
            blocks = np.pad(blocks, ((0, 0), (0, -blocks.shape[1] % (2 * width))))
            self.scratch = blocks.shape[1]
            low, high = blocks.reshape(len(blocks), -1, 2, width).transpose(2, 0, 1, 3)
            blocks = (low & 15 | high << 4).reshape(len(blocks), -1)
        self.block_bytes = blocks.shape[1]
        self.constants = {"weights": blocks.ravel()}

    def stored(self, operands: Operands, block: Value) -> Pointer:
        return operands.constants["weights"] + block * self.block_bytes

    def block(self, operands: Operands, block: Value) -> Pointer:
        stored = tir.let("stored", self.stored(operands, block))
        if not self.scratch:
            return stored
        unpacked = operands.scratch.view("int8", "unpacked")
        with tir.loop(0, self.block_bytes, self._width) as at:
            both = load(stored, at, self._width)
            unpacked.store(2 * at, shifted(shifted(both, 4), -4))
            unpacked.store(2 * at + self._width, shifted(both, -4))
        return unpacked
