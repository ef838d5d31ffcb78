"""Softmax, with a pixel's channels in the lanes. `ir.IntSoftmax` defines the bit counts here."""

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import ceil_div
from .epilogue import VectorEpilogue
from .isa import Isa
from .tables import plan_table
from .vectors import cover, load, load_parts, shifted, type_of

_MOST_VECTORS = 6  # So many are looked up at once, which trades registers against loop overhead.
_PREFIX = "exponential_"  # the epilogue may have a table too


class SoftmaxNest:
    def __init__(self, isa: Isa, request: KernelRequest) -> None:
        assert isinstance(request.node, ir.IntSoftmax)
        self.isa, self.node = isa, request.node
        _, self.columns, self.channels = request.output.shape
        self.epilogue = VectorEpilogue(isa, request)
        self.exponential = plan_table(isa, self.node.exponential, "int32")

    def kernel(self) -> Kernel:
        own = {_PREFIX + name: array for name, array in self.exponential.constants.items()}
        constants = self.epilogue.constants | own
        constants["lane"] = np.arange(self.isa.lanes, dtype=np.int32)
        if self.node.logarithm:
            constants["logarithm"] = self.node.logarithm.values
        return Kernel(
            name=f"softmax_{self.isa.name}",
            body=self.body,
            constants=constants,
            scratch=4 * (self.channels + self.isa.lanes),
            overread=self.isa.width,
        )

    def body(self, operands: Operands) -> None:
        node, lanes, width = self.node, self.isa.lanes, min(self.isa.width, self.channels)
        count, kept = ceil_div(width, lanes), operands.scratch.view("int32", "exponentials")
        with tir.loop(operands.begin * self.columns, operands.end * self.columns) as pixel:
            x = tir.let("x", operands.inputs[0] + pixel * self.channels)
            greatest = self._greatest(x)
            total = self._total(operands, x, greatest, kept)
            bits = tir.let("bits", 32 - tir.intrinsic("int32", "llvm.ctlz", total, False))
            top_bits = total << tir.maximum(15 - bits, 0) >> tir.maximum(bits - 15, 0)
            mantissa = tir.let("mantissa", top_bits)
            octave = tir.let("octave", bits + node.sum_shift - 20)
            if node.logarithm:
                index = (octave << 14) + mantissa - 2**14
                factor = tir.look_up(node.logarithm, operands.constants["logarithm"], index)
            else:
                factor = tir.divide(2**29, mantissa)
            factor = tir.let("factor", tir.broadcast(factor, lanes))
            with cover(0, self.channels, width) as channel:
                if node.logarithm:
                    codes = load_parts(x, channel, count, lanes, "int32")
                    values = [-shifted(greatest - own, node.lift) - factor for own in codes]
                else:
                    shift = tir.broadcast(octave + 6, lanes)
                    terms = load_parts(kept, channel, count, lanes, "int32")
                    values = [((term >> 4) * factor) >> shift for term in terms]
                place = pixel * self.channels + channel
                self.epilogue.apply(operands, values, channel, place, width)

    def _greatest(self, x: Pointer) -> Value:
        """Return the pixel's greatest code, in every lane."""
        width = self.isa.width if self.channels >= self.isa.width else self.isa.lanes
        best = tir.register("best", load(x, 0, width))
        with cover(0, self.channels, width) as channel:
            best.value = tir.maximum(best.value, load(x, channel, width))
        name = "llvm.vector.reduce." + ("umax" if x.dtype.startswith("u") else "smax")
        greatest = tir.intrinsic(x.dtype, name, best.value)
        return tir.let("greatest", tir.cast(greatest, type_of("int32", self.isa.lanes)))

    def _total(self, operands: Operands, x: Pointer, greatest: Value, kept: Pointer) -> Value:
        """Store the exponentials in `kept`, and return their sum."""
        lanes, count = self.isa.lanes, min(self.channels // self.isa.lanes, _MOST_VECTORS)
        table = {name: operands.constants[_PREFIX + name] for name in self.exponential.constants}
        zeros = tir.const(0, type_of("int32", lanes))
        total, lane = tir.register("total", zeros), load(operands.constants["lane"], 0, lanes)
        with tir.loop(0, self.channels, count * lanes) as start:
            channel = tir.let("channel", tir.minimum(start, self.channels - count * lanes))
            codes = load_parts(x, channel, count, lanes, "int32")
            distances = [tir.minimum(greatest - own, self.node.reach) for own in codes]
            for number, value in enumerate(self.exponential(table, distances)):
                term = tir.let("term", tir.cast(value, "int32"))
                kept.store(channel + number * lanes, term)
                is_new = lane >= tir.broadcast(start - channel - number * lanes, lanes)
                total.value += tir.select(is_new, term >> self.node.sum_shift, zeros)
        return tir.let("total", tir.intrinsic("int32", "llvm.vector.reduce.add", total.value))
