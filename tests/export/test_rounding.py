"""In onnxruntime, the export gives the very codes of the integer reference."""

import numpy as np
import onnx
import onnxruntime
import pytest

from hptq_tvm import ir, reference
from hptq_tvm.export import to_onnx
from hptq_tvm.export.rounding import unsigned_where_possible
from hptq_tvm.lowering import lower
from hptq_tvm.testing import Builder, integer, random_samples
from hptq_tvm.testing.checks import hard_samples
from tests.plugins.refine.running import preset, run

LEVELS = onnxruntime.GraphOptimizationLevel


def session(graph, level, optimized=""):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level, options.intra_op_num_threads = level, 1
    options.add_session_config_entry("session.x64quantprecision", "1")
    options.optimized_model_filepath, options.log_severity_level = str(optimized), 3
    return onnxruntime.InferenceSession(to_onnx(graph).SerializeToString(), options)


def assert_same_codes(graph):
    for level in (LEVELS.ORT_ENABLE_BASIC, LEVELS.ORT_ENABLE_ALL):
        runtime = session(graph, level)
        for sample in random_samples(graph, 24):
            expected = reference.run(graph, sample)
            for port, got in zip(graph.outputs, runtime.run(None, sample), strict=True):
                unit = graph[port.tensor].grid.step * np.min(
                    1 if port.scale is None else port.scale
                )
                np.testing.assert_allclose(got, expected[port.name], rtol=0, atol=unit / 4)


def residual_network():
    """It has signed tensors that are read as a residual, with padding and without."""
    b = Builder()
    x = b.conv(b.input(8, 8, 3), 8, 3, activation="relu")
    x = b.conv(b.conv(x, 8, 3, activation="relu"), 8, 3, residual=x, activation="relu")
    narrow = b.conv(b.depthwise(x, activation="relu6"), 4)
    narrow = b.conv(b.conv(narrow, 8, activation="relu"), 4, residual=narrow)
    x = b.conv(b.pool("max", b.conv(narrow, 8, 3, activation="relu"), 2, 2), 8, activation="relu")
    return b.graph(b.conv(b.pool("mean", x, window=ir.Window(size=(4, 4))), 16, activation="relu"))


@pytest.mark.parametrize("weight_bits", [8, 4])
def test_a_residual_network_gives_the_same_codes(weight_bits):
    assert_same_codes(integer(residual_network(), weight_bits=weight_bits))


@pytest.mark.parametrize("name", ["paper", "best"])
def test_a_preset_gives_the_same_codes(name):
    assert_same_codes(lower(run(residual_network(), preset(name))))


def test_onnxruntime_still_fuses_each_layer_without_a_residual(tmp_path):
    session(integer(residual_network()), LEVELS.ORT_ENABLE_EXTENDED, tmp_path / "fused.onnx")
    kinds = [node.op_type for node in onnx.load(tmp_path / "fused.onnx").graph.node]
    assert kinds.count("QLinearConv") == 8


def test_raising_signed_tensors_keeps_the_function():
    graph = integer(residual_network())
    raised = unsigned_where_possible(graph)
    ir.verify(raised)
    signed = [[n for n, t in g.tensors.items() if t.grid.signed] for g in (graph, raised)]
    assert len(signed[0]) == 3 and signed[1] == ["x"]
    for sample in hard_samples(graph):
        np.testing.assert_equal(reference.run(raised, sample), reference.run(graph, sample))


#: Each gives many exact halves. name -> (layer, the type of its result)
HALVES = {
    "unsigned add": (lambda b, x, z: b.binary("add", x, z, activation="relu"), "uint8"),
    "wide convolution": (lambda b, x, z: b.conv(x, 4), "int16"),
    "signed residual": (lambda b, x, z: b.conv(x, 4, residual=z), "int8"),
    "unsigned mean": (lambda b, x, z: b.pool("mean", b.map(x, "relu"), window=PAIRS), "uint8"),
}
PAIRS = ir.Window(size=(2, 2), strides=(2, 2))


@pytest.mark.parametrize(("make", "dtype"), HALVES.values(), ids=HALVES)
def test_halves_go_up(make, dtype):
    b = Builder()
    graph = b.graph(y := make(b, b.input(6, 8, 4), b.input(6, 8, 4)))
    assert_same_codes(integer(graph, {y: dtype}))


def test_an_unsigned_input_rounds_its_halves_up():
    b = Builder()
    graph = b.graph(b.map(b.input(1, 1, 255), ir.IDENTITY))
    sample = {"x": np.arange(255, dtype=np.float32).reshape(1, 1, 1, 255) + 0.5}
    graph = integer(graph, samples=[{"x": sample["x"] / 2 + 100}])
    (got,) = session(graph, LEVELS.ORT_ENABLE_BASIC).run(None, sample)
    np.testing.assert_array_equal(got.ravel(), np.arange(1, 256))
