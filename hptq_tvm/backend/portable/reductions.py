"""Operators over the channels of each pixel."""

from __future__ import annotations

from ... import ir
from .. import tir
from ..kernel import Kernel, KernelRequest, Operands
from ..tir import Pointer, Value
from .loops import load, pixels


def argmax(node: ir.IntArgMax, request: KernelRequest) -> Kernel:
    channels = request.inputs[0].channels

    def body(operands: Operands) -> None:
        for _, _, pixel in pixels(operands, request.output):
            x = tir.let("x", operands.inputs[0] + pixel * channels)
            best = tir.register("best", 0)
            with tir.loop(1, channels, name="channel") as channel:
                new, old = load(x, channel, 1), load(x, best.value, 1)
                best.value = tir.select(new >= old if node.last else new > old, channel, best.value)
            operands.output[pixel] = best.value

    return Kernel("argmax_portable", body, lag=0)


def softmax(node: ir.IntSoftmax, request: KernelRequest) -> Kernel:
    channels, finish = request.output.channels, tir.Finisher(node.epilogue)
    constants = {"exponentials": tir.narrowest(node.exponential.values), **finish.constants}
    if node.logarithm:
        constants["logarithms"] = tir.narrowest(node.logarithm.values)

    def exponential(operands: Operands, distance: Value) -> Value:
        index = tir.minimum(distance, node.reach)
        return tir.look_up(node.exponential, operands.constants["exponentials"], index)

    def body(operands: Operands) -> None:
        for _, _, pixel in pixels(operands, request.output):
            x = tir.let("x", operands.inputs[0] + pixel * channels)
            top, total = _greatest(x, channels), tir.register("total", 0)
            with tir.loop(channels, name="channel") as channel:
                total.value += exponential(operands, top - load(x, channel, 1)) >> node.sum_shift
            mantissa, octave = _normalized(total.value, node.sum_shift)
            if node.logarithm:
                index = (octave << 14) + mantissa - 2**14
                logarithm = tir.look_up(node.logarithm, operands.constants["logarithms"], index)
                scale = tir.let("logarithm", logarithm)
            else:
                scale = tir.let("reciprocal", tir.divide(2**29, mantissa))
            with tir.loop(channels, name="channel") as channel:
                distance = top - load(x, channel, 1)
                if node.logarithm:
                    value = -tir.Lift("lift", node.lift)({}, distance) - scale
                else:
                    value = ((exponential(operands, distance) >> 4) * scale) >> (octave + 6)
                codes = finish(operands.constants, value, channel)
                operands.output[pixel * channels + channel] = codes

    return Kernel("softmax_portable", body, constants, lag=0)


def _greatest(x: Pointer, channels: int) -> Value:
    top = tir.register("top", load(x, 0, 1))
    with tir.loop(1, channels, name="channel") as channel:
        top.value = tir.maximum(top.value, load(x, channel, 1))
    return top.value


def _normalized(total: Value, sum_shift: int) -> tuple[Value, Value]:
    """The total's top 15 bits, and its octave."""
    bits = tir.register("bits", max(20 - sum_shift, 0))  # the greatest channel alone gives these
    with tir.while_((total >> bits.value) > 0):
        bits.value += 1
    mantissa = (total << (31 - bits.value)) >> 16
    return tir.let("mantissa", mantissa), tir.let("octave", bits.value + (sum_shift - 20))
