"""Operators that only move elements, and those that compute with shapes.

Their parameters are often computed, from shapes or from a loop's counter. They become ONNX nodes,
which the importer folds.
"""

from functools import partial
from typing import Any

import numpy as np

from hptq_tvm.frontend import Unsupported

from .scope import Call, Rule, Value

#: As the end of a slice, this is past either end of any axis.
_FAR = 1 << 62


def _reshape(call: Call) -> str:
    given = call.has(1) and call.rank(1) == 1
    shape = (
        call[1]
        if given
        else np.array(call.option("NewShape", call.operator.outputs[0].shape), np.int64)
    )
    if not given and list(shape) == [0]:  # Old converters wrote a scalar's shape so.
        shape = shape[:0]
    return call.add("Reshape", call[0], shape, allowzero=1)


def _pack(call: Call) -> str:
    parts = (call.add("Unsqueeze", x, [call.option("Axis")]) for x in call.operands())
    return call.add("Concat", *parts, axis=call.option("Axis"))


def _unpack(call: Call) -> list[str]:
    count = len(call.operator.outputs)
    return [call.add("Gather", call[0], n, axis=call.option("Axis")) for n in range(count)]


def _split(call: Call) -> list[str]:
    names = call.scope.fresh("Split", count := len(call.operator.outputs))
    call.scope.several(
        "Split", [call[1]], names, axis=int(call.constant(0).item()), num_outputs=count
    )
    return names


def _split_unevenly(call: Call) -> list[str]:
    """One length may be -1, for the rest. So the parts after it count from the end."""
    lengths, axis = call.constant(1).tolist(), int(call.constant(2).item())
    cuts = [
        sum(lengths[:n]) if -1 not in lengths[:n] else -sum(lengths[n:]) or _FAR
        for n in range(len(lengths) + 1)
    ]
    return [
        call.add("Slice", call[0], cuts[n : n + 1], cuts[n + 1 : n + 2], [axis])
        for n in range(len(lengths))
    ]


def _slice(call: Call) -> str:
    ends = call.add("Where", call.add("Less", call[2], 0), _FAR, call.add("Add", call[1], call[2]))
    return call.add("Slice", call[0], call[1], ends)


def _strided_slice(call: Call) -> str:
    x, starts, ends, steps = call[0], call[1], call[2], call.constant(3).ravel()
    entries = np.arange(len(steps))
    from_start, to_end, ellipsis, new, dropped = (
        (call.option(f"{name}Mask") >> entries & 1).astype(bool)
        for name in ("Begin", "End", "Ellipsis", "NewAxis", "ShrinkAxis")
    )
    new &= ~ellipsis
    dropped &= ~(new | ellipsis)
    # Each entry's axis once the new axes are there. An ellipsis stands for all that no entry has.
    rank = call.rank() + new.sum()
    axes = entries + (np.cumsum(ellipsis) > 0) * (rank - len(steps))
    if call.option("Offset"):
        ends = call.add("Add", starts, ends)
    steps = np.where(dropped, 1, steps)
    first = np.where(steps > 0, 0, _FAR)
    starts = call.add("Where", from_start, first, starts)
    ends = call.add("Where", to_end, np.where(steps > 0, _FAR, -_FAR), ends)
    if dropped.any():
        following = call.add(
            "Where", call.add("Equal", starts, -1), _FAR, call.add("Add", starts, 1)
        )
        ends = call.add("Where", dropped, following, ends)
    x = call.add("Unsqueeze", x, axes[new]) if new.any() else x
    if (cut := np.flatnonzero(~(new | ellipsis))).size:
        starts, ends = (call.add("Gather", side, cut) for side in (starts, ends))
        x = call.add("Slice", x, starts, ends, axes[cut], steps[cut])
    return call.add("Squeeze", x, axes[dropped]) if dropped.any() else call.add("Identity", x)


def _widths(call: Call, pairs: Value) -> Value:
    """ONNX has all the starts, and then all the ends."""
    return call.scope.vector(call.scope.transposed(pairs, 1, 0))


def _pad(call: Call) -> str:
    fill = call.add("Reshape", call[2], np.zeros(0, np.int64)) if call.has(2) else None
    return call.add("Pad", call[0], _widths(call, call[1]), fill)


def _mirror_pad(call: Call) -> Value:
    if not call.option("Mode"):
        return call.add("Pad", call[0], _widths(call, call[1]), mode="reflect")
    x = call[0]
    for axis, (before, after) in enumerate(call.constant(1).tolist()):
        parts: list[Value] = (
            [call.add("Slice", x, [before - 1], [-_FAR], [axis], [-1])] if before else []
        )
        parts += [x, call.add("Slice", x, [-1], [-1 - after], [axis], [-1])] if after else [x]
        x = call.add("Concat", *parts, axis=axis)
    return x


def _reverse(call: Call) -> str:
    count = (axes := call.constant(1).ravel()).size
    return call.add("Slice", call[0], [-1] * count, [-_FAR] * count, axes, [-1] * count)


def _reverse_sequence(call: Call) -> Value:
    named = [call.option("BatchDim"), call.option("SeqDim")]
    order = [*named, *(axis for axis in range(call.rank()) if axis not in named)]
    y = call.add(
        "ReverseSequence",
        call.scope.transposed(call[0], *order),
        call[1],
        batch_axis=0,
        time_axis=1,
    )
    return call.scope.transposed(y, *np.argsort(order).tolist())


def _gather(call: Call) -> str:
    axis, batches = call.option("Axis") % call.rank(), call.option("BatchDims")
    if not (batches := batches + call.rank(1) * (batches < 0)):
        return call.add("Gather", call[0], call[1], axis=axis)
    if batches != axis:
        raise Unsupported("it gathers along an axis that does not follow its batch axes")
    return call.add("GatherND", call[0], call.add("Unsqueeze", call[1], [-1]), batch_dims=batches)


def _update_slice(call: Call) -> str:
    whole, part = call.tensor(0).shape, call.tensor(1).shape
    starts = call.add("Min", call.add("Max", call[2], 0), np.subtract(whole, part))
    places = call.add("Add", np.moveaxis(np.indices(part), 0, -1), starts)
    return call.add("ScatterND", call[0], places, call[1])


def _reshaped(call: Call, x: Value, start: int, stop: int, lengths: list[int]) -> str:
    """With these lengths in the place of the axes from `start` up to `stop`."""
    before, after = call.add("Shape", x, end=start), call.add("Shape", x, start=stop)
    return call.add("Reshape", x, call.add("Concat", before, lengths, after, axis=0))


def _space_to_batch(call: Call) -> Value:
    """The last axis of a block counts fastest in the new batch, after the old batch itself."""
    blocks, rank = call.constant(1).tolist(), call.rank()
    widths = np.pad(call.constant(2), ((1, rank - 1 - len(blocks)), (0, 0)))
    x: Value = call.add("Pad", call[0], _widths(call, widths))
    for axis, block in reversed(list(enumerate(blocks, 1))):
        x = _reshaped(call, x, axis, axis + 1, [-1, block])
        x = call.scope.transposed(x, axis + 1, *(n for n in range(rank + 1) if n != axis + 1))
        x = _reshaped(call, x, 0, 2, [-1])
    return x


def _batch_to_space(call: Call) -> Value:
    x, rank, (starts, ends) = call[0], call.rank(), call.constant(2).T
    for axis, block in enumerate(call.constant(1).tolist(), 1):
        x = _reshaped(call, x, 0, 1, [block, -1])
        x = call.scope.transposed(x, *range(1, axis + 2), 0, *range(axis + 2, rank + 1))
        x = _reshaped(call, x, axis, axis + 2, [-1])
    return call.add("Slice", x, starts, np.where(ends, -ends, _FAR), np.arange(len(starts)) + 1)


def _filled(call: Call, value: Any, shape: Value) -> str:
    return call.add("Expand", np.array(value, call.result_type), shape)


def _same(kind: str, call: Call) -> str:
    return call.add(kind, *call.operands())


RULES: dict[str, Rule] = {
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "BROADCAST_ARGS": lambda call: call.add(
        "Shape", call.add("Expand", _filled(call, 0, call[0]), call[1])
    ),
    "BROADCAST_TO": partial(_same, "Expand"),
    "CONCATENATION": lambda call: call.activated(
        call.add("Concat", *call.operands(), axis=call.option("Axis"))
    ),
    "DYNAMIC_UPDATE_SLICE": _update_slice,
    "EMBEDDING_LOOKUP": lambda call: call.add("Gather", call[1], call[0]),
    "EXPAND_DIMS": lambda call: call.add("Unsqueeze", call[0], call.scope.vector(call[1])),
    "FILL": lambda call: call.add("Expand", call[1], call[0]),
    "GATHER": _gather,
    "GATHER_ND": partial(_same, "GatherND"),
    "MIRROR_PAD": _mirror_pad,
    "PACK": _pack,
    "PAD": _pad,
    "PADV2": _pad,
    "RANGE": partial(_same, "Range"),
    "RANK": lambda call: np.array(call.rank()),
    "RESHAPE": _reshape,
    "REVERSE_SEQUENCE": _reverse_sequence,
    "REVERSE_V2": _reverse,
    "SHAPE": partial(_same, "Shape"),
    "SLICE": _slice,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPLIT": _split,
    "SPLIT_V": _split_unevenly,
    "SQUEEZE": lambda call: call.add("Squeeze", call[0], call.option("SqueezeDims") or None),
    "STRIDED_SLICE": _strided_slice,
    "TILE": partial(_same, "Tile"),
    "TRANSPOSE": lambda call: call.scope.transposed(
        call[0], *(call.constant(1) % call.rank()).tolist()
    ),
    "UNPACK": _unpack,
    "ZEROS_LIKE": lambda call: _filled(call, 0, call.add("Shape", call[0])),
}
