"""`Port.to_tensor` and `Port.from_tensor`, one rounding at a time as numpy does them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from tvm import relax

from .. import ir
from .stages import ARITHMETIC, Expr, Stages, Value, dtype_of


def read_input(stages: Stages, port: ir.Port, tensor: ir.Tensor, x: Value, dtype: str) -> Value:
    x = relax.op.permute_dims(x, port.axes) if port.axes else x
    x = stages.builder.emit(relax.op.reshape(x, tensor.shape))
    x = _combine(stages, ARITHMETIC["sub"], x, port.offset)
    x = stages.cast(_combine(stages, lambda a, b: a / b, x, port.scale), "float32")
    return (
        stages.rounded(x, tensor.quantizer) if dtype == "float32" else stages.encode(x, tensor.grid)
    )


def write_output(stages: Stages, port: ir.Port, x: Value, exponent: int) -> Value:
    if dtype_of(x) != "float32":
        x = stages.decode(x, ir.Quantizer(exponent=exponent))
    x = _combine(stages, ARITHMETIC["mul"], x, port.scale)
    x = stages.cast(_combine(stages, ARITHMETIC["add"], x, port.offset), "float32")
    x = relax.op.reshape(x, port.stored_shape)
    return relax.op.permute_dims(x, np.argsort(port.axes).tolist()) if port.axes else x


def _combine(
    stages: Stages, operation: Callable[[Expr, Expr], Expr], x: Value, values: ir.Array | None
) -> Value:
    if values is None:
        return x
    dtype = np.promote_types(dtype_of(x), values.dtype).name
    return stages.map(operation, stages.cast(x, dtype), values.astype(dtype))
