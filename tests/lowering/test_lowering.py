"""Each lowered layer is compared, in output codes, with the float layer on the same inputs."""

from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import ir, reference
from hptq_tvm.errors import HptqError
from hptq_tvm.lowering import lower
from hptq_tvm.testing import (
    Builder,
    assert_equals_reference,
    float_trace,
    hard_samples,
    quantized,
    random_samples,
)

TYPES = ["int8", "uint8", "int16"]


def function(program, **parts):
    return ir.Activation(function=ir.Function(program=program), **parts)


def error_in_codes(graph, samples=None):
    """The last layer's distance from the float layer with rounded weights, before it rounds."""
    lowered = lower(graph)
    ir.verify(lowered)
    node = graph.nodes[-1]
    if isinstance(node, ir.Conv):
        node = replace(node, weight=node.quantized_weight)
    ports = [ir.Port(name=n, shape=graph[n].shape, tensor=n) for n in dict.fromkeys(node.inputs)]
    alone = replace(graph, inputs=tuple(ports), nodes=(node,))
    grid, errors = lowered[node.output].grid, []
    for sample in samples or random_samples(graph, 2):
        codes = reference.trace(lowered, reference.quantize_inputs(lowered, sample))
        operands = {name: lowered[name].grid.decode(codes[name]) for name in node.inputs}
        exact = float_trace(alone, operands)[node.output] / grid.step
        errors.append(codes[node.output] - np.clip(exact, grid.lowest, grid.highest))
    return np.stack(errors)


def pair(b, x):
    return x, b.input(*b.shape(x))


# name -> (layer, the error allowed at 8 and at 16 bits, in codes)
LAYERS = {
    "conv": (lambda b, x: b.conv(x, 6, 3), 0.52, 2),
    "relu6": (lambda b, x: b.depthwise(x, activation="relu6"), 0.52, 3),
    "residual": (lambda b, x: b.conv(x, 8, residual=b.input(5, 7, 8)), 0.52, 3),
    "prelu": (lambda b, x: b.conv(x, 6, 3, activation="prelu"), 0.6, 8),
    "swish": (lambda b, x: b.conv(x, 6, 3, activation="swish"), 0.8, 3),
    "sigmoid": (lambda b, x: b.conv(x, 6, activation="sigmoid"), 0.8, 3),
    "exp": (lambda b, x: b.map(x, function("mul %0 3; exp %1")), 0.8, 3),
    "lone relu": (lambda b, x: b.map(x, "relu"), 0.5, 0.5),
    "add": (lambda b, x: b.binary("add", *pair(b, x)), 0.5, 0.5),
    "sub": (lambda b, x: b.binary("sub", x, b.input(1, 7, 1)), 0.5, 0.5),
    "mul": (lambda b, x: b.binary("mul", x, b.input(1, 1, 8)), 0.5, 0.5),
    "min": (lambda b, x: b.binary("min", *pair(b, x)), 0.5, 0.5),
    "max pool": (lambda b, x: b.pool("max", x, 3, 2), 0.5, 0.5),
    "mean pool": (lambda b, x: b.pool("mean", x, 3), 0.55, 16),
    "global pool": (lambda b, x: b.pool("mean", x), 0.55, 16),
    "linear resize": (lambda b, x: b.resize(x, 10, 14), 0.5, 0.5),
    "nearest resize": (lambda b, x: b.resize(x, 9, 4, linear=False), 0.5, 0.5),
    "softmax": (lambda b, x: b.softmax(x), 0.65, 20),
    "log softmax": (lambda b, x: b.softmax(x, log=True), 0.6, 8),
    "concat": (lambda b, x: b.concat(*pair(b, x)), 0.5, 0.5),
    "argmax": (lambda b, x: b.argmax(x, last=True), 0, 0),
}


@pytest.mark.parametrize("output_type", TYPES)
@pytest.mark.parametrize("input_type", TYPES)
@pytest.mark.parametrize("name", LAYERS)
def test_a_lowered_layer_rounds_like_the_float_one(name, input_type, output_type):
    layer, *limits = LAYERS[name]
    b = Builder()
    y = layer(b, b.input(5, 7, 8))
    graph = quantized(b.graph(), {"x": input_type, y: output_type})
    assert np.abs(error_in_codes(graph)).max() <= limits[output_type == "int16"] + 1e-3


def test_rounding_is_half_up_on_both_sides_of_zero():
    b = Builder()
    y = b.conv(b.input(1, 4, 1), 1, weight=[0.5], bias=[0])
    graph = quantized(b.graph(), {"x": "int8"})
    unit = ir.Quantizer(exponent=0)
    graph = graph.update(tensors=[replace(graph[name], quantizer=unit) for name in ("x", y)])
    half = ir.WeightQuantization.nearest(graph.nodes[0].weight, np.array([-7]))
    graph = graph.rewrite(ir.Conv, lambda conv: replace(conv, quantization=half))
    result = reference.run(lower(graph), {"x": np.array([-3, -1, 1, 3.0])})
    assert result[y].ravel().tolist() == [-1, 0, 1, 2]


def test_a_sum_past_32_bits_gets_coarser_weights_and_stays_right():
    b = Builder()
    b.conv(b.input(1, 1, 2**17), 2, weight=b.rng.uniform(0.9, 0.99, (2, 2**17)))
    samples = [{"x": np.full(2**17, value, np.float32)} for value in (0.99, 0.5)]
    graph = quantized(b.graph(), samples=samples)
    assert lower(graph).nodes[0].weight.max() < graph.nodes[0].quantization.codes.max()
    assert np.abs(error_in_codes(graph, samples)).max() < 1


@pytest.mark.parametrize("factor", [1e-6, 1e-12, 1e-30, 0])
def test_a_large_bias_survives_tiny_weights(factor):
    b = Builder()
    b.conv(b.input(2, 2, 3), 2, weight=np.array([[factor] * 3, [1, -1, 0.5]]), bias=[1.5, 0])
    assert np.abs(error_in_codes(quantized(b.graph()))).max() <= 0.52


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("ratio", [1e-20, 1e-9, 1e9, 1e20])
def test_far_ranges_add_without_overflow(ratio, fused):
    b = Builder()
    x = b.input(3, 3, 4)
    other = b.conv(x, 4, weight=np.eye(4) * ratio, bias=np.zeros(4))
    b.conv(x, 4, residual=other) if fused else b.binary("add", x, other)
    graph = quantized(b.graph())
    assert np.abs(error_in_codes(graph, hard_samples(graph))).max() <= 0.55


def test_a_sum_keeps_the_fraction_of_its_offset():
    b = Builder()
    x, offset = b.input(9, 9, 4), ir.Activation(offset=np.full(4, 0.4 / 64, np.float32))
    y = b.binary("add", x, x, activation=offset)
    graph = quantized(b.graph())
    grids = {x: ir.Quantizer(exponent=-7), y: ir.Quantizer(exponent=-6)}
    graph = graph.update(tensors=[replace(graph[n], quantizer=q) for n, q in grids.items()])
    assert np.abs(error_in_codes(graph)).max() > 0.5
    assert np.abs(error_in_codes(replace(graph, offset_bits=3))).max() <= 0.5


def test_an_output_far_finer_than_the_accumulator_saturates():
    b = Builder()
    y = b.conv(b.input(3, 3, 4), 4)
    graph = quantized(b.graph())
    graph = graph.update(tensors=[replace(graph[y], quantizer=ir.Quantizer(exponent=-60))])
    assert lower(graph).nodes[0].epilogue.shift.max() < 0
    assert np.abs(error_in_codes(graph)).max() == 0


def test_channels_of_far_ranges_each_get_their_own_curve():
    b = Builder()
    spread = np.array([0.02, 0.02, 1, 60], np.float32)
    swish = function("sigmoid %0; mul %0 %1", scale=1 / spread, offset=np.full(4, 0.5, np.float32))
    b.conv(b.input(9, 9, 4), 4, weight=np.diag(spread), bias=np.zeros(4), activation=swish)
    assert np.abs(error_in_codes(quantized(b.graph()))).max() <= 0.8


def test_a_function_is_right_up_to_the_edge_of_its_domain():
    b = Builder()
    b.conv(b.input(9, 9, 1), 1, weight=[1], bias=[1.05], activation=function("log %0"))
    assert np.abs(error_in_codes(quantized(b.graph(), {"x": "int16"}))).max() <= 0.8


def _steep(program, scale=None):
    """The function of a positive input whose values span five decades, as a power's do."""
    b = Builder()
    activation = function(program, **({} if scale is None else {"scale": np.float32(scale)}))
    b.conv(b.input(8, 8, 4), 4, weight=np.eye(4), bias=np.zeros(4), activation=activation)
    rng = np.random.default_rng(0)
    samples = [{"x": np.exp2(rng.uniform(-15, 0, (1, 8, 8, 4)), dtype="float32")} for _ in range(4)]
    graph = quantized(
        b.graph(), {"x": "int16", b.graph().outputs[0].tensor: "int16"}, samples=samples
    )
    return graph, samples


@pytest.mark.parametrize("program", ["add %0 0.0001; log %1", "sqrt %0", "add %0 0.001; div 1 %1"])
@pytest.mark.parametrize("scale", [None, [1, 0.5, 1, 0.3]])
def test_a_function_is_right_over_many_octaves_from_its_pole(program, scale):
    graph, samples = _steep(program, scale)
    assert lower(graph).nodes[0].epilogue.table.octaves
    assert np.abs(error_in_codes(graph, samples)).max() <= 8  # of 32,767


@pytest.mark.parametrize("target", ["host", "c", "cortex-m0plus", "cortex-m55", "cortex-a76"])
def test_every_target_reads_a_table_by_octaves(target):
    graph, samples = _steep("add %0 0.0001; log %1", [1, 0.5, 1, 0.3])
    assert_equals_reference(lower(graph), target, samples)


def test_a_softmax_over_many_channels_does_not_overflow():
    b = Builder()
    b.softmax(b.input(1, 1, 20000))
    graph = quantized(b.graph())
    samples = [*random_samples(graph, 1), {"x": np.zeros(20000, np.float32)}]
    assert np.abs(error_in_codes(graph, samples)).max() <= 0.8


def test_a_graph_that_is_not_quantized_is_refused():
    b = Builder()
    b.conv(b.input(2, 2, 2), 2)
    with pytest.raises(HptqError, match="quantized"):
        lower(b.graph())
