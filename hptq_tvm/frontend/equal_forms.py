"""Runs the windows that onnxruntime refuses or gets wrong, in forms that ONNX defines as equal.

It shares no code with the converters, since it is there to check them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper

from ..ir import Array

Run = Callable[[Mapping[str, Array]], list[Array]]

_POOLS = ("AveragePool", "MaxPool")


def _attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def needs_own_padding(node: onnx.NodeProto) -> bool:
    """Whether onnxruntime cannot be trusted to pad for this node."""
    if node.op_type not in ("Conv", *_POOLS) or node.domain not in ("", "ai.onnx"):
        return False
    given = _attributes(node)
    if given.get("auto_pad", b"").startswith(b"SAME"):
        # It refuses or ignores dilations, and shifts windows that are shorter than their stride.
        strides, size = given.get("strides", [1]), given.get("kernel_shape", [2])
        return max(given.get("dilations", [1])) > 1 or max(strides) > min(size)
    if node.op_type == "Conv":
        return False
    # Releases before 1.29 count the overhang of the last window as padding.
    overhangs = given.get("ceil_mode") and given.get("count_include_pad")
    # It takes no padding as long as the kernel, however far the kernel is dilated.
    pairs = zip(given.get("pads", ()), 2 * given.get("kernel_shape", []), strict=False)
    return bool(overhangs) or any(pad >= size for pad, size in pairs)


def with_own_padding(node: onnx.NodeProto, runner: Callable[[onnx.NodeProto], Run]) -> Run:
    """Pad the input here, and let `runner` run the node without padding."""
    given = _attributes(node)
    same = given.get("auto_pad", b"").startswith(b"SAME")
    dropped = ("auto_pad", "pads", "count_include_pad", *["ceil_mode"] * same)
    kept = {name: value for name, value in given.items() if name not in dropped}
    plain = runner(helper.make_node(node.op_type, node.input, node.output[:1], **kept))

    def run(inputs: Mapping[str, Array]) -> list[Array]:
        x = inputs[node.input[0]]
        size = given.get("kernel_shape") or inputs[node.input[1]].shape[2:]
        strides = given.get("strides", [1] * len(size))
        pads = _pads(given, x.shape[2:], size, strides)

        def slide(values: Array, fill: float) -> Array:
            padded = np.pad(values, [(0, 0), (0, 0), *pads], constant_values=fill)
            return plain({**inputs, node.input[0]: padded})[0]

        y = slide(x, -np.inf if node.op_type == "MaxPool" else 0)
        if node.op_type == "AveragePool" and not given.get("count_include_pad"):
            y = y / slide(np.ones_like(x[:1, :1]), 0)
        if kept.get("ceil_mode"):  # No window starts in the padding at the end.
            for axis, ((before, _), stride) in enumerate(zip(pads, strides, strict=True), 2):
                starts = range(0, before + x.shape[axis], stride)
                y = y.take(range(min(len(starts), y.shape[axis])), axis)
        return [y]

    return run


def _pads(
    given: Mapping[str, Any], lengths: Sequence[int], size: Sequence[int], strides: Sequence[int]
) -> list[tuple[int, int]]:
    """What comes before and after each spatial axis."""
    mode, rank = given.get("auto_pad", b""), len(size)
    if not mode.startswith(b"SAME"):
        pads = given.get("pads", [0] * 2 * rank)
        return list(zip(pads[:rank], pads[rank:], strict=True))
    spans = (np.array(size) - 1) * given.get("dilations", 1) + 1
    last_starts = (np.array(lengths) - 1) // strides * strides
    totals = np.maximum(last_starts + spans - lengths, 0).tolist()
    halves = [(total // 2, total - total // 2) for total in totals]
    return halves if mode == b"SAME_UPPER" else [(more, less) for less, more in halves]
