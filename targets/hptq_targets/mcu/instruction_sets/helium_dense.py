"""Dense microkernels with VMLADAVA, which adds 16 products of bytes, or 8 of halves, to a sum.

Both of its operands have the same sign, so unsigned inputs have their top bit flipped, and the
bias makes up for it. A layer of one pixel uses each input too few times for that: it stores its
weights plus 128, and takes 128 times the inputs' sum away. The sums go through the stack into
vectors of four channels, for the epilogue.

The even registers hold the sums. r1 walks the records, r3 the output and r5 the residual.
"""

from itertools import product

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value

from ...sizes import bytes_of, ceil_div
from ..loops import COPIES_A_TRIP
from ..microkernels import Dense, Microkernel, PatchLayout
from ..records import Records, as_words
from .assembly import BaseRegister, counted, dense_signature, peel
from .helium_epilogue import HeliumEpilogue, HeliumRoutine

VECTOR = 16  # bytes
CHANNELS = VECTOR // 4  # The epilogue takes one vector of 32-bit sums at a time.
_INPUT_POINTERS = ("r9", "r11", "r12")
# Unrolling trades code size for speed, which matters less for the pixels after the whole tiles.
_MOST_UNROLLED, _MOST_UNROLLED_IN_TAIL = 16, 7


def copy_vectors(target: Pointer, source: Pointer, size: int, flip: bool = False) -> None:
    """Copy `size` bytes, rounded up to whole vectors."""
    to, origin = tir.cursor("to", target), tir.cursor("origin", source)
    vectors = ceil_div(size, VECTOR)
    trips, rest = divmod(vectors, COPIES_A_TRIP) if vectors > 2 * COPIES_A_TRIP else (0, vectors)

    def move(count: int) -> None:
        for _ in range(count):
            tir.do(tir.call("void", "hptq_flip_vector" if flip else "hptq_copy_vector", to, origin))

    with tir.repeat(trips):
        move(COPIES_A_TRIP)
    move(rest)


class HeliumDense:
    def __init__(self, layer: Dense) -> None:
        self.layer, is_vector = layer, layer.tile.pixels[0] == 1
        self.is_unsigned = layer.dtype == "uint8" and is_vector and layer.weight_bits > 4
        self.flips = layer.dtype == "uint8" and not self.is_unsigned
        self.lanes = VECTOR // bytes_of(layer.dtype)
        weight = layer.padded_weight(self.lanes)
        self.vectors = weight.shape[1] // self.lanes
        #: So many channels share a pass over the input: 3 x 2 sums fit the seven even registers.
        self.together = CHANNELS if is_vector else 2
        bias = as_words(layer.fused.bias + 128 * self.flips * weight.sum(axis=1, dtype=np.int64))
        self.epilogue = HeliumEpilogue(layer.fused, bias, CHANNELS, np.arange(len(bias)))
        if self.is_unsigned:
            # The padding stays zero: it meets the bytes past the input, which may be the output's.
            weight = weight.view(np.uint8).copy()
            weight[:, : layer.depth] ^= 128
        blocks = weight.reshape(-1, self.together, self.vectors, self.lanes).swapaxes(1, 2)
        self.records = Records.of(blocks, self.epilogue.fields)

    def microkernel(self, pixels: int) -> Microkernel:
        stride = self.vectors * VECTOR

        def write(staged: Pointer, lane: Value, offset: Value, source: Pointer, size: int) -> None:
            copy_vectors(staged + lane * stride + offset, source, size, self.flips)

        staging = PatchLayout(pixels * stride + VECTOR, write) if pixels > 1 else None
        asm = _DenseEmitter(self, pixels).write()
        return asm.microkernel("dense_helium", *dense_signature(self.layer, pixels), staging)


class _DenseEmitter:
    """Writes one microkernel."""

    def __init__(self, generator: HeliumDense, pixels: int) -> None:
        self._generator, self._pixels = generator, pixels
        self._asm = asm = HeliumRoutine()
        self._buffer = asm.slot(pixels * VECTOR)
        self._record, self._output = BaseRegister(asm, "r1"), BaseRegister(asm, "r3")
        self._residual = BaseRegister(asm, "r5")
        self._inputs = [BaseRegister(asm, register) for register in _INPUT_POINTERS[:pixels]]
        is_tail = pixels < generator.layer.tile.pixels[0]
        most = _MOST_UNROLLED_IN_TAIL if is_tail else _MOST_UNROLLED
        self._head, self._unroll, self._turns = peel(generator.vectors, most)

        # The sums need q0 to q2. The epilogue needs q0, one for each field and one for a residual.
        busy = max(3, 1 + len(generator.epilogue.fields.names) + generator.layer.has_residual)
        free = [f"q{number}" for number in range(busy, 8)]
        #: A single pixel is not staged, and so is flipped here.
        self._flip = free.pop(0) if generator.flips and pixels == 1 else None
        #: Vector registers that the epilogue leaves alone keep inputs from channel to channel.
        self._kept = dict(zip(product(range(self._head), range(pixels)), free, strict=False))

    def write(self) -> HeliumRoutine:
        asm, generator = self._asm, self._generator
        if generator.layer.has_residual:
            asm("mov r5, r3")
        asm("mov r3, r2")
        for pixel, pointer in enumerate(self._inputs):
            asm.add(pointer.register, "r0", pixel * generator.vectors * VECTOR)
        if generator.is_unsigned:
            asm.comment("Sum the inputs, since the weights are stored plus 128.")
            self._sum_inputs()
        if self._flip:
            asm(f"vmov.i8 {self._flip}, #128")
        for (vector, pixel), register in self._kept.items():
            self._load_input(register, vector, pixel)
        # The pointers stay where their last access leaves them, a little behind the next tile.
        self._record.seek(-generator.lanes - generator.epilogue.fields.size)
        self._output.seek(-CHANNELS * bytes_of(generator.layer.fused.dtype))
        asm.comment("For each four channels: r1 walks the weights, and even registers sum.")
        with counted(asm, "r7" if self._turns else "lr", generator.layer.channels // CHANNELS):
            for first in range(0, CHANNELS, generator.together):
                self._sum(first)
            self._store()
        return asm

    def _sum_inputs(self) -> None:
        """Leave -128 times the sum of the inputs in r12."""
        asm = self._asm
        asm("movs r2, #0")
        whole, rest = divmod(self._generator.layer.depth, VECTOR)
        if whole:
            with counted(asm, "lr", whole):
                asm(f"vldrb.u8 q0, [r0], #{VECTOR}", "vaddva.u8 r2, q0")
        if rest:
            asm(f"movs r4, #{rest}", "vctp.8 r4", "vldrb.u8 q0, [r0]", "vpst", "vaddvat.u8 r2, q0")
        asm("sub r12, r2, r2, lsl #7", "sub r12, r2")

    def _load_input(self, register: str, vector: int, pixel: int, moving: bool = False) -> None:
        # Staged inputs are aligned, and a load of words reaches four times as far.
        dtype, bits = ("uint32", 32) if self._pixels > 1 else ("uint8", 8)
        self._asm.load(register, self._inputs[pixel], vector * VECTOR, dtype, bits, moving)
        if self._flip:
            self._asm(f"veor {register}, {register}, {self._flip}")

    def _sum(self, first: int) -> None:
        """Leave the sums of the channels from `first` on in the buffer."""
        asm, together = self._asm, self._generator.together
        block = together * self._generator.lanes
        for vector in range(self._head):
            self._multiply(vector, is_looped=False)
        self._record.rebase(self._head * block)
        if self._turns:
            self._loop()
        for pointer in self._inputs:
            pointer.seek(0)
        for pixel, channel in product(range(self._pixels), range(0, together, 2)):
            low, place = 2 * (pixel * together + channel), pixel * VECTOR + 4 * (first + channel)
            asm(f"strd r{low}, r{low + 2}, [sp, #{self._buffer + place}]")

    def _loop(self) -> None:
        """Each trip starts and ends with the pointers at the last vectors that they loaded."""
        lanes, block = self._generator.lanes, self._generator.together * self._generator.lanes
        self._record.seek(-lanes)
        for pointer in self._inputs:
            pointer.rebase(self._head * VECTOR)
            pointer.seek(-VECTOR)
        with counted(self._asm, "lr", self._turns):
            for vector in range(self._unroll):
                self._multiply(vector, is_looped=True)
        self._record.rebase(self._unroll * block)
        for pointer in self._inputs:
            pointer.rebase(self._unroll * VECTOR - self._generator.vectors * VECTOR)

    def _multiply(self, vector: int, *, is_looped: bool) -> None:
        """Loads and multiplications alternate where they can, since the core overlaps them."""
        asm, generator = self._asm, self._generator
        bits = 8 * bytes_of(generator.layer.dtype)
        kind = "u8" if generator.is_unsigned else f"s{bits}"
        instruction = f"vmladav{'a' if is_looped or vector else ''}.{kind}"
        for pixel in range(self._pixels):
            x = None if is_looped else self._kept.get((vector, pixel))
            if x is None:
                x = "q2"
                self._load_input(x, vector, pixel, moving=is_looped)
            for channel in range(generator.together):
                weights = f"q{channel % 2}"
                if pixel == 0:
                    offset = (vector * generator.together + channel) * generator.lanes
                    form = ("int32", 32) if bits == 8 else ("int8", 16)
                    asm.load(weights, self._record, offset, *form, moving=True)
                asm(f"{instruction} r{2 * (pixel * generator.together + channel)}, {x}, {weights}")

    def _store(self) -> None:
        asm, layer, epilogue = self._asm, self._generator.layer, self._generator.epilogue
        fused = layer.fused
        asm.comment("Take the sums from the stack. Add the bias, shift, clamp and store at r3.")
        fetched = epilogue.fetch(asm, self._record, 0, [f"q{number}" for number in range(1, 7)])
        for pixel in range(self._pixels):
            asm(f"vldrw.u32 q0, [sp, #{self._buffer + pixel * VECTOR}]")
            if layer.has_residual:
                offset = pixel * layer.residual_stride
                epilogue.add_residual(asm, "q0", self._residual, offset, fetched)
            if self._generator.is_unsigned:
                asm("vadd.i32 q0, q0, r12")
            epilogue.apply(asm, "q0", fetched)
            epilogue.narrow(asm, "q0")
            offset = pixel * layer.output_stride
            asm.store("q0", self._output, offset, fused.dtype, 32, moving=pixel == 0)
        self._record.seek(-self._generator.lanes)
        self._record.rebase(epilogue.fields.size)
        self._output.seek(0)
        if layer.has_residual:
            self._residual.advance(CHANNELS * bytes_of(fused.residual_dtype))
