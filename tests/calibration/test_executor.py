import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hptq_tvm import ir
from hptq_tvm.calibration import Executor, library, run_float, run_node
from hptq_tvm.errors import HptqError
from hptq_tvm.operators.conv import calibration
from hptq_tvm.testing import float_trace
from tests.calibration.nodes import CASES, NAMES, TWO_INPUTS, case, conv, graph_of, normal


@pytest.mark.parametrize("name", CASES)
def test_each_operator_equals_numpy(name):
    graph, sample, expected = CASES[name]
    assert_allclose(run_float(graph, sample)["y"], expected, atol=1e-5)
    assert_allclose(run_node(graph, graph.nodes[0], list(sample.values())), expected, atol=1e-5)


@pytest.mark.parametrize("registers", [(16, 32), (8, 16), (4, 32)], ids=["avx512", "avx2", "neon"])
@pytest.mark.parametrize("channels", [1, 7, 9, 24, 67, 128])
def test_the_tiles_of_each_instruction_set_cover_any_channel_count(
    monkeypatch, registers, channels
):
    monkeypatch.setattr(library, "vector_registers", lambda: registers)
    monkeypatch.setattr(calibration, "_BAND_FLOATS", 1)
    for groups in (1, channels):
        node = conv(channels, channels, (3, 3), groups, pads=(1, 1, 1, 1))
        graph, sample, expected = case(node, (13, 11, channels))
        assert_allclose(run_float(graph, sample)["y"], expected, atol=2e-5)


@pytest.mark.parametrize("name", ir.PRIMITIVES)
def test_each_primitive_equals_its_definition(name):
    operands = ["%0", "1.5", "%0"][: ir.PRIMITIVES[name][0]]
    function = ir.Function(program=" ".join([name, *operands]))
    x = np.concatenate([np.linspace(-80, 80, 700), normal(297), [-1e9, 0, 1e9]]).astype(np.float32)
    node = ir.Map(**NAMES, activation=ir.Activation(function=function))
    graph = graph_of([node], {"a": (1, 1, 1000), "y": (1, 1, 1000)})
    assert_allclose(run_float(graph, {"a": x})["y"].ravel(), function(x), rtol=1e-6)


def test_a_constant_is_its_value():
    node = ir.Constant(name="anchors", inputs=(), output="y", value=normal(2, 3, 4))
    graph = graph_of([node], {"a": (1, 1, 1), "y": (2, 3, 4)})
    assert_array_equal(run_float(graph, {"a": np.zeros(1)})["y"], node.value)


@pytest.mark.parametrize(("last", "expected"), [(False, 1), (True, 3)])
def test_argmax_breaks_ties_as_it_is_told(last, expected):
    graph = graph_of([ir.ArgMax(**NAMES, last=last)], {"a": (1, 1, 5), "y": (1, 1, 1)})
    assert run_float(graph, {"a": np.array([0, 2, 1, 2, 0])})["y"].item() == expected


def test_a_tensor_keeps_its_array_until_its_last_reader():
    names = ["a", "b", "c", "d", "e"]
    nodes = [
        conv(4, 4, (3, 3), pads=(1, 1, 1, 1), names={"name": y, "inputs": (x,), "output": y})
        for x, y in itertools.pairwise(names)
    ]
    nodes.append(ir.Binary(name="y", inputs=("b", "e"), output="y", kind="add"))
    graph = graph_of(nodes, dict.fromkeys([*names, "y"], (5, 5, 4)))
    executor = Executor(graph)
    for seed in range(2):
        expected = float_trace(graph, {"a": normal(5, 5, 4, seed=seed)})
        assert_allclose(executor.run(expected)["y"], expected["y"], atol=1e-5)
        for name, value in executor.trace(expected).items():
            assert_allclose(value, expected[name], atol=1e-5)


def test_quantized_tensors_round_half_up_and_saturate():
    graph = graph_of([ir.Map(**NAMES)], {"a": (1, 1, 6), "y": (1, 1, 6)})
    graph = graph.update(tensors=[replace(graph["y"], quantizer=ir.Quantizer(exponent=-1))])
    sample = {"a": np.array([0.25, -0.25, 0.24999999, -0.75, 100, -100])}
    result = Executor(graph, quantized=True).run(sample)["y"]
    assert result.ravel().tolist() == [0.5, 0, 0, -0.5, 63.5, -64]


def test_a_quantized_layer_uses_its_codes_and_its_corrected_bias():
    node = conv(3, 5, activation=ir.Activation(low=np.zeros(5)))
    codes = ir.WeightQuantization.nearest(node.weight, np.full(5, -2))
    node = replace(node, quantization=replace(codes, bias_correction=np.ones(5)))
    graph, sample, exact = case(node, (2, 2, 3))
    x = sample["a"]
    expected = x @ (codes.codes[:, 0, 0] / 4).T + node.bias + 1
    assert_allclose(run_node(graph, node, [x], True, activation=False), expected, atol=1e-5)
    assert_allclose(Executor(graph, True).run(sample)["y"], np.maximum(expected, 0), atol=1e-5)
    assert_allclose(run_node(graph, node, [x]), exact, atol=1e-5)


def test_an_array_of_the_wrong_shape_is_refused():
    graph, sample, _ = case(ir.Binary(**TWO_INPUTS, kind="add"), (2, 2, 3), (2, 2, 3))
    with pytest.raises(HptqError, match=r"'b' has the shape \(2, 2, 3\)"):
        run_node(graph, graph.nodes[0], [sample["a"], sample["b"][:1]])


def test_read_only_and_strided_arrays_are_taken():
    graph, sample, expected = CASES["softmax"]
    frozen = sample["a"].copy()
    frozen.flags.writeable = False
    for x in (frozen, np.asfortranarray(frozen)):
        assert_allclose(run_node(graph, graph.nodes[0], [x]), expected, atol=1e-6)
