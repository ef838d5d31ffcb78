"""Lets plain `tvm.compile` build a module in the dialect for a CPU, at any level.

Each call becomes the kernel that its operator has anyway: the calibration kernel of a float node,
and the portable kernel of an integer one. So an integer module equals `hptq_tvm.reference` bit for
bit, and a float module rounds its weights and tensors wherever it has quantizers.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import tvm
import tvm_ffi
from tvm import relax, s_tir

from . import ir
from .backend import KernelRequest, tir
from .calibration.executor import emit_node
from .calibration.program import Allocation, FloatProgram
from .ir.relax import inputs_of, read_records
from .target import Llvm, Target

__all__: list[str] = []

_ANY_CPU = Target(name="relax", llvm=Llvm())
_OPAQUE = 8  # Relax's OpPatternKind.kOpaque
_callbacks = count()


def legalize(builder: relax.BlockBuilder, call: relax.Call) -> relax.Expr:
    (record, tensors), inputs = read_records(call), inputs_of(call)
    if not tensors:
        return _write_output(builder, record, inputs[0], int(call.attrs["exponent"]))
    if isinstance(record, ir.Port):
        return _read_input(builder, record, tensors[0], inputs[0], str(call.ty.dtype))
    kind = _integer_node if isinstance(record, ir.IntNode) else _float_node
    results = kind(builder, record, inputs, tensors)[: len(tensors)]
    return relax.Tuple(results) if results[1:] else results[0]


def _shape(value: relax.Expr) -> ir.Shape:
    rows, columns, channels = map(int, value.ty.shape)
    return rows, columns, channels


def _constant(array: ir.Array) -> relax.Expr:
    # Given a numpy array, `relax.const` would narrow 64-bit types.
    return relax.const(tvm.runtime.tensor(np.asarray(array, order="C")))


def _call_tir(
    builder: relax.BlockBuilder, body: Callable[..., None], given: list[Any], made: list[Any]
) -> list[relax.Expr]:
    """The body takes a flat pointer to each value that is `given`, then to one of each type."""
    types = [*(value.ty for value in given), *made]
    flat = [(str(kind.dtype), math.prod(map(int, kind.shape))) for kind in types]
    function = tir.packed_function(flat, body, {"op_pattern": _OPAQUE})
    # Relax's passes expect a root block. The pattern keeps them from fusing what is in it.
    root = s_tir.SBlockRealize([], True, s_tir.SBlock([], [], [], "root", function.body))
    callee = builder.add_func(function.with_body(root), "hptq")
    arguments = [builder.emit(relax.op.flatten(value)) for value in given]
    flat_types = [relax.TensorType([size], dtype) for dtype, size in flat[len(given) :]]
    result = builder.emit(relax.call_tir(callee, arguments, flat_types))
    parts = [result[n] for n in range(len(made))] if made[1:] else [result]
    return [relax.op.reshape(part, kind.shape) for part, kind in zip(parts, made, strict=True)]


def _integer_node(
    builder: relax.BlockBuilder, node: ir.IntNode, inputs: list[Any], outputs: Sequence[ir.Tensor]
) -> list[relax.Expr]:
    def source(name: str, x: relax.Expr) -> ir.Tensor:
        dtype = np.dtype(str(x.ty.dtype))  # A kernel needs the codes' type, but not their step.
        grid = ir.Quantizer(exponent=0, bits=8 * dtype.itemsize, signed=dtype.kind == "i")
        return ir.Tensor(name=name, shape=_shape(x), quantizer=grid)

    sources = tuple(map(source, node.inputs, inputs))
    request = KernelRequest(node, sources, outputs[0], _ANY_CPU, tuple(outputs[1:]))
    kernel = node.kernel(request)
    if kernel.overread:
        raise ValueError(f"the portable kernel of {node.full_name} reads past its input")
    given = [*inputs, *map(_constant, kernel.constants.values())]

    def body(*pointers: tir.Pointer) -> None:
        constants, made = pointers[len(inputs) : len(given)], pointers[len(given) :]
        tir.call_body(kernel, request, [*pointers[: len(inputs)], *made[:-1], *constants, made[-1]])

    made = [relax.TensorType(tensor.shape, tensor.grid.dtype) for tensor in outputs]
    return _call_tir(builder, body, given, [*made, relax.TensorType([kernel.scratch + 1], "uint8")])


def _float_node(
    builder: relax.BlockBuilder, node: ir.Node, inputs: list[Any], outputs: Sequence[ir.Tensor]
) -> list[relax.Expr]:
    program = FloatProgram([*map(_shape, inputs), *(tensor.shape for tensor in outputs)])
    read, written = program.parameters[: len(inputs)], program.parameters[len(inputs) :]
    emit_node(program, node, read, written, [tensor.quantizer for tensor in outputs])
    made = [relax.TensorType(tensor.shape, "float32") for tensor in outputs]
    if any(call.variant is None for call in program.calls):
        # The operator has only numpy, so the built module calls back into this process.
        name, run = f"hptq.numpy.{next(_callbacks)}", program.assemble()
        tvm_ffi.register_global_func(name, lambda *tensors: run(*map(np.from_dlpack, tensors)))
        result = builder.emit(relax.call_dps_packed(name, inputs, made))
        return [result[n] for n in range(len(made))] if made[1:] else [result]
    used = {id(x): x for call in program.calls for x in call.arguments}
    own = {id(buffer.memory) for buffer in program.parameters}
    arrays = [x for x in used.values() if isinstance(x, np.ndarray)]
    scratch = [x for key, x in used.items() if isinstance(x, Allocation) and key not in own]
    order = [*(x.memory for x in read), *arrays, *(y.memory for y in written), *scratch]

    def body(*pointers: tir.Pointer) -> None:
        known = dict(zip(map(id, order), pointers, strict=True))
        for call in program.calls:
            arguments = (known.get(id(x)) or tir.values.expression(x) for x in call.arguments)
            call.function(*arguments, **(call.variant or {}))

    made += [relax.TensorType([x.size], "float32") for x in scratch]
    return _call_tir(builder, body, [*inputs, *map(_constant, arrays)], made)


def _combined(builder: relax.BlockBuilder, x: Any, operation: Any, values: Any) -> relax.Expr:
    """One step of a port's arithmetic, in the type that numpy would take for it."""
    if values is None:
        return x
    dtype = np.result_type(str(x.ty.dtype), values).name
    return builder.emit(operation(x.astype(dtype), _constant(np.asarray(values, dtype))))


def _read_input(
    builder: relax.BlockBuilder, port: ir.Port, tensor: ir.Tensor, x: Any, dtype: str
) -> relax.Expr:
    """`Port.to_tensor`, and then `Quantizer.encode` or `Quantizer.round`."""
    op, step = relax.op, partial(_combined, builder)
    x = builder.emit(op.reshape(op.permute_dims(x, port.axes) if port.axes else x, tensor.shape))
    x = step(step(x, op.subtract, port.offset), op.divide, port.scale).astype("float32")
    if (grid := tensor.quantizer) is None:
        return x
    x = step(step(builder.emit(x), op.divide, np.float64(grid.step)), op.add, 0.5)
    x = step(step(builder.emit(op.floor(x)), op.maximum, grid.lowest), op.minimum, grid.highest)
    return (step(x, op.multiply, grid.step) if dtype == "float32" else x).astype(dtype)


def _write_output(builder: relax.BlockBuilder, port: ir.Port, x: Any, exponent: int) -> relax.Expr:
    """`Quantizer.decode`, and then `Port.from_tensor`."""
    op, step = relax.op, partial(_combined, builder)
    x = step(builder.emit(x.astype("float32")), op.multiply, 2.0**exponent)
    x = step(step(x, op.multiply, port.scale), op.add, port.offset).astype("float32")
    x = op.reshape(x, port.stored_shape)
    return op.permute_dims(x, np.argsort(port.axes).tolist()) if port.axes else x
