"""Dense convolutions of bytes on AVX2, with `vpmaddubsw`. `slots.py` makes that exact.

The loop nest is that of any dense convolution. Its inner loops follow a list of the block's slots.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add

import numpy as np

from hptq_tvm.backend import Operands, tir
from hptq_tvm.backend.tir import Cursor, Pointer, Register, Value
from hptq_tvm.ir import Array

from ..sizes import ceil_div
from .conv import ConvNest, Windows
from .conv_plan import ConvPlan
from .isa import Accumulators, Dot
from .products import Weights
from .slots import arrange, light_order
from .vectors import load, view

#: Cycles for each accumulator, as measured on Zen 3: for a single slot, and for a couple.
_SINGLE_CYCLES, _COUPLE_CYCLES = 1.0, 1.75
_LOOP_CYCLES = 8  # for each tile, to enter and leave the two loops
_MOST_VECTORS = 2  # With more, hardly a slot is light in every lane, and LLVM spills.
_SAMPLED_BLOCKS = 4  # The cost model arranges so many blocks, and takes the others to be alike.
#: With more weights for each input channel, no order of the channels suits them all.
_MOST_REORDERED = 512
_SHUFFLED_BYTES = 16  # VPSHUFB moves bytes within 128 bits.


@dataclass(frozen=True)
class BytePlan(ConvPlan):
    #: The mean numbers of a block's couples and single slots.
    couples: float = 0
    singles: float = 0

    def fits(self) -> bool:
        # A couple's weights stay in registers, beside the ones, the codes and two 16-bit sums.
        spare = self.isa.registers - 2 * self.vectors - 4
        return self.vectors <= _MOST_VECTORS and self.accumulators <= spare and super().fits()

    def summing_cycles(self) -> float:
        loads = (self.pixels + self.vectors) * self.isa.load_cycles

        def trip(slots: int, cycles: float) -> float:
            memory = slots * loads
            return max(self.accumulators * cycles, memory + 1) + memory * self.isa.exposed

        trips = self.singles * trip(1, _SINGLE_CYCLES) + self.couples * trip(2, _COUPLE_CYCLES)
        return trips + _LOOP_CYCLES

    def slot_weights(self, stride: int = 1) -> Array:
        """Of every `stride`-th block, with the axes (block, place, channel, byte)."""
        blocks = self.in_blocks(self.dense_weights(), stride)
        return blocks.reshape(len(blocks), -1, self.lanes, self.dot.group)


def byte_plans(plans: Sequence[ConvPlan], dot: Dot) -> Iterator[BytePlan]:
    """The same tiles for this step, with the input's channels as they are and reordered."""
    first, orders = plans[0], list[tuple[int, ...]]([()])
    weight, span = first.node.weight, math.gcd(first.input_channels, _SHUFFLED_BYTES)
    if first.node.groups == 1 and span >= 8 and weight[..., 0].size <= _MOST_REORDERED:
        orders.append(light_order(weight, span, first.isa.lanes))
    counts: dict[tuple[object, ...], tuple[float, float]] = {}
    for wide in plans:
        same = BytePlan(**{field.name: getattr(wide, field.name) for field in fields(wide)})
        for order in orders:
            plan = replace(same, dot=dot, order=order)
            if not plan.fits():
                continue
            if (key := (plan.merged, plan.vectors, order)) not in counts:
                slots = arrange(plan.slot_weights(ceil_div(plan.blocks, _SAMPLED_BLOCKS)))
                counts[key] = slots.coupled.mean() / 2, (slots.used - slots.coupled).mean()
            yield replace(plan, couples=counts[key][0], singles=counts[key][1])


class ByteNest(ConvNest):
    def _lay_out_weights(self) -> Weights:
        plan = self.plan
        assert isinstance(plan, BytePlan)
        self._slots = slots = arrange(plan.slot_weights())
        row, column, trip = np.unravel_index(slots.places, (*plan.runs, plan.trips))
        down, across = self.staging.tap_strides
        offsets = (row * down + column * across + trip * plan.depth).ravel()
        self.constants |= {
            "offsets": offsets.astype("uint16" if offsets.max() < 2**16 else "int32"),
            "counts": np.stack([slots.coupled, slots.used], 1).astype("int32").ravel(),
            # LLVM would turn a multiplication by ones that it knows into several shuffles.
            "ones": np.ones(2 * plan.isa.lanes, np.int16),
        }
        blocks = slots.weights.reshape(plan.blocks, -1)
        return Weights(blocks, plan.node.weight_bits, plan.isa.width)

    @property
    def _trips_a_tile(self) -> int:
        return math.ceil(max((self._slots.used - self._slots.coupled / 2).mean(), 1))

    def _multiply(
        self,
        operands: Operands,
        block: Value,
        start: Accumulators,
        windows: Windows,
        weights: Pointer,
        ahead: Cursor,
    ) -> Accumulators:
        plan, slots, constants = self.plan, self._slots, operands.constants
        totals = [[tir.register("total", value) for value in row] for row in start]
        offsets = tir.let("offsets", constants["offsets"] + block * slots.places.shape[1])
        ones = load(constants["ones"], 0, 2 * plan.isa.lanes)
        counts = (tir.cast(constants["counts"][2 * block + n], "int64") for n in range(2))
        coupled, used = (tir.let("count", count) for count in counts)
        loops = [(0, coupled, 2)] if slots.coupled.any() else []
        loops += [(coupled, used, 1)] if (slots.used > slots.coupled).any() else []
        for first, stop, together in loops:
            with tir.loop(first, stop, together, name="slot") as slot:
                self._prefetch(ahead)
                own = tir.let("own", weights + slot * (plan.dot.group * plan.lanes))
                places = [tir.cast(offsets[slot + n], "int64") for n in range(together)]
                self._add(totals, windows, [tir.let("at", at) for at in places], own, ones)
        return [[tir.let("sum", total.value) for total in row] for row in totals]

    def _add(
        self,
        totals: list[list[Register]],
        windows: Windows,
        places: Sequence[Value],
        weights: Pointer,
        ones: Value,
    ) -> None:
        """Add the products of a single slot or of a couple, which read at these places."""
        plan, width = self.plan, self.plan.isa.width
        by_vector = [
            [load(weights, (slot * plan.vectors + v) * width, width) for slot in range(len(places))]
            for v in range(plan.vectors)
        ]
        for row, (window, offset) in zip(totals, windows, strict=True):
            words = (view(load(tir.let("run", window + at), offset, 4), "int32") for at in places)
            codes = [tir.let("x", view(tir.broadcast(word, 8), "uint8")) for word in words]
            for total, own in zip(row, by_vector, strict=True):
                sums = reduce(add, map(_vpmaddubsw, codes, own))
                total.value = plan.dot.step(total.value, sums, ones)


def _vpmaddubsw(codes: Value, weights: Value) -> Value:
    return tir.intrinsic("int16x16", "llvm.x86.avx2.pmadd.ub.sw", codes, weights)
