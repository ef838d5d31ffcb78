"""The export runs in onnxruntime, and is compared in output codes with the integer reference."""

from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest

from hptq_tvm import ir, reference
from hptq_tvm.export import to_onnx
from hptq_tvm.testing import Builder, integer, random_samples

LEVELS = onnxruntime.GraphOptimizationLevel


def assert_close_to_reference(graph, codes=1, mean=0.3):
    """A signed add of two like grids rounds halves to even, and every other value is one."""
    model = to_onnx(graph)
    onnx.checker.check_model(model, full_check=True)
    for level in (LEVELS.ORT_DISABLE_ALL, LEVELS.ORT_ENABLE_ALL):
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level, options.intra_op_num_threads = level, 1
        options.add_session_config_entry("session.x64quantprecision", "1")
        session = onnxruntime.InferenceSession(model.SerializeToString(), options)
        for sample in random_samples(graph, 2):
            expected = reference.run(graph, sample)
            for port in graph.outputs:
                (got,) = session.run([port.name], sample)
                assert got.shape == port.shape
                error = np.abs(got - expected[port.name]) / graph[port.tensor].grid.step
                assert error.max() <= codes and error.mean() <= mean
    return model


def operators(model):
    plumbing = {"QuantizeLinear", "DequantizeLinear", "Identity", "Transpose", "Reshape"}
    return [node.op_type for node in model.graph.node if node.op_type not in plumbing]


def function(program, **parts):
    return ir.Activation(function=ir.Function(program=program), **parts)


RAMP = np.linspace(0.25, 0.75, 4, dtype=np.float32)
ELU = "exp %0; sub %1 1; if_positive %0 %0 %2"
WIDE = ir.Window(size=(2, 3), strides=(2, 1), dilations=(1, 2), pads=(2, 0, 1, 3))
DILATED = ir.Window(size=(2, 2), dilations=(2, 2), pads=(1, 1, 1, 1))

# name -> (layer, the operators that it must become)
LAYERS = {
    "conv": (lambda b, x: b.conv(x, 6, window=WIDE, groups=2), "Conv"),
    "relu": (lambda b, x: b.depthwise(x, activation="relu"), "Conv Relu"),
    "bounds by channel": (
        lambda b, x: b.conv(x, 4, activation=ir.Activation(low=-RAMP, high=RAMP)),
        "Conv Max Min Add",
    ),
    "residual": (lambda b, x: b.conv(x, 4, residual=x, activation="relu"), "Conv Add Relu"),
    "shifted padding": (lambda b, x: b.conv(x, 4, 3, pad_value=RAMP * 0 + 0.5), "Pad Conv"),
    "padding by channel": (lambda b, x: b.conv(x, 4, 3, pad_value=RAMP), "Add Pad Add Conv"),
    "prelu": (
        lambda b, x: b.conv(x, 4, activation=ir.Activation(slope=RAMP, offset=-RAMP)),
        "Conv PRelu Add",
    ),
    "swish": (lambda b, x: b.conv(x, 6, 3, activation="swish"), "Conv Sigmoid Mul"),
    "swish of a sum": (
        lambda b, x: b.conv(x, 4, residual=x, activation="swish"),
        "Conv Add Sigmoid Mul",
    ),
    "elu by channel": (
        lambda b, x: b.map(x, function(ELU, scale=RAMP, offset=-RAMP)),
        "Exp Sub Greater Where Mul Add",
    ),
    "logarithm": (
        lambda b, x: b.map(x, function("add %0 2; log %1; sub %2 1")),
        "Clip Add Log Sub",
    ),
    "add": (lambda b, x: b.binary("add", x, b.input(6, 8, 4)), "Add"),
    "sub": (lambda b, x: b.binary("sub", b.input(1, 8, 1), x), "Sub"),
    "mul": (lambda b, x: b.binary("mul", x, b.constant(-RAMP.reshape(1, 1, 4))), "Mul"),
    "min": (lambda b, x: b.binary("min", x, b.input(6, 8, 4)), "Min"),
    "max pool": (lambda b, x: b.pool("max", x, window=DILATED), "MaxPool"),
    "mean pool": (lambda b, x: b.pool("mean", x, 3), "AveragePool Mul Add"),
    "global pool": (lambda b, x: b.pool("mean", x), "GlobalAveragePool"),
    "linear resize": (lambda b, x: b.resize(x, 9, 20), "Resize"),
    "nearest resize": (lambda b, x: b.resize(x, 12, 16, linear=False), "Resize"),
    "uneven resize": (
        lambda b, x: b.resize(x, 7, 5, linear=False),
        "Gather Mul Sum Gather Mul Sum",
    ),
    "softmax": (lambda b, x: b.softmax(x), "Softmax"),
    "log softmax": (lambda b, x: b.softmax(x, log=True), "LogSoftmax"),
    "argmax": (lambda b, x: b.argmax(x, last=True), "ArgMax Cast"),
    "concat": (lambda b, x: b.concat(x, b.input(6, 8, 3)), "Concat"),
}


@pytest.mark.parametrize(("make", "expected"), LAYERS.values(), ids=LAYERS)
def test_a_layer_becomes_standard_operators_within_one_code(make, expected):
    b = Builder()
    model = assert_close_to_reference(integer(b.graph(make(b, b.input(6, 8, 4)))))
    assert [op for op in operators(model) if op != "Relu" or op in expected] == expected.split()


def test_sixteen_bits_take_opset_21_and_eight_bits_13():
    b = Builder()
    graph = b.graph(y := b.conv(b.input(6, 8, 4), 4, 3, activation="swish"))
    wide = assert_close_to_reference(integer(graph, {"x": "int16", y: "int16"}), codes=4, mean=1)
    assert [m.opset_import[0].version for m in (wide, to_onnx(integer(graph)))] == [21, 13]


def piece(extents, source_strides, strides, source_offset=0, offset=0, source=0):
    return ir.Piece(
        source=source,
        extents=extents,
        source_offset=source_offset,
        source_strides=source_strides,
        offset=offset,
        strides=strides,
    )


# From a (4, 6, 2) tensor: name -> (shape, pieces, operators besides Reshape and Transpose)
MOVES = {
    "flatten": ((1, 1, 48), [piece((48,), (1,), (1,))], ""),
    "space to depth": ((2, 3, 8), [piece((2, 3, 2, 4), (24, 4, 12, 1), (24, 8, 4, 1))], ""),
    "slice": ((2, 6, 1), [piece((2, 6), (24, 2), (6, 1), source_offset=13)], "Slice Slice"),
    "mirror": ((4, 6, 2), [piece((4, 12), (-12, 1), (12, 1), source_offset=36)], "Gather"),
    "pad": ((5, 6, 2), [piece((48,), (1,), (1,), offset=12)], "Gather Concat"),
    "diagonal": ((1, 1, 4), [piece((4,), (14,), (1,))], "Gather"),
    "zeros between": ((1, 96, 1), [piece((48,), (1,), (2,))], "Concat Gather"),
}


@pytest.mark.parametrize(("shape", "pieces", "expected"), MOVES.values(), ids=MOVES)
def test_a_move_is_exact(shape, pieces, expected):
    b = Builder()
    fill = np.linspace(-0.5, 0.5, shape[2], dtype=np.float32)
    moved = b.node(ir.Move, (b.input(4, 6, 2),), shape, pieces=tuple(pieces), fill=fill)
    model = assert_close_to_reference(integer(b.graph(moved)), codes=0)
    assert operators(model) == expected.split()


def test_ports_keep_their_names_layouts_and_scales():
    b = Builder()
    graph = b.graph(y := b.conv(b.input(3, 5, 4), 2, 3))
    source = ir.Port(
        name="in:0", shape=(1, 4, 3, 5), tensor="x", axes=(0, 2, 3, 1), scale=RAMP, offset=-RAMP
    )
    result = ir.Port(name=f"{y}/Conv", shape=(2, 15), tensor=y, axes=(1, 0), scale=RAMP[:2])
    assert_close_to_reference(integer(replace(graph, inputs=(source,), outputs=(result,))))


def test_every_scale_is_a_power_of_two_to_an_ulp_and_every_zero_point_is_zero():
    b = Builder()
    model = to_onnx(integer(b.graph(b.conv(b.conv(b.input(4, 4, 3), 8, activation="relu"), 2))))
    constants = {c.name: onnx.numpy_helper.to_array(c) for c in model.graph.initializer}
    pairs = [node for node in model.graph.node if node.op_type.endswith("uantizeLinear")]
    assert len(pairs) == 3 * 2 + 2 * 2  # three activations, two weights and two biases
    for node in pairs:
        scale, zero = (constants[name] for name in node.input[1:])
        allowed = [0.5, 1 - 2.0**-24] if node.op_type == "QuantizeLinear" else [0.5]
        assert np.isin(np.frexp(scale)[0], allowed).all() and not zero.any()
