from dataclasses import replace

import numpy as np
import pytest
import tvm
from numpy.testing import assert_allclose, assert_array_equal
from tvm import relax

import hptq_tvm.legalization  # noqa: F401
from hptq_tvm import ir, reference
from hptq_tvm.calibration import Executor
from hptq_tvm.testing import (
    Builder,
    float_outputs,
    hard_samples,
    integer,
    quantized,
    random_samples,
)
from tests.calibration.nodes import CASES


def compiled(graph):
    main = relax.VirtualMachine(tvm.compile(ir.to_module(graph), "llvm"), tvm.cpu())["main"]

    def run(sample):
        results = main(*(tvm.runtime.tensor(np.array(sample[p.name])) for p in graph.inputs))
        results = results if len(graph.outputs) > 1 else [results]
        return {port.name: r.numpy() for port, r in zip(graph.outputs, results, strict=True)}

    return run


def every_operator():
    b = Builder()
    x = b.input(6, 5, 4)
    leaky = b.conv(x, 6, size=3, groups=2, activation="prelu", pad_value=np.full(4, 0.5))
    swish = b.conv(b.depthwise(leaky, activation="relu6"), 6, residual=leaky, activation="swish")
    gate = b.map(b.pool("mean", swish), "sigmoid", name="gate")
    joined = b.concat(b.binary("mul", swish, gate), b.pool("max", x, 3), b.pool("mean", x, 2))
    logits = b.binary("sub", b.resize(joined, 4, 7), b.constant(b.rng.normal(size=(1, 7, 14))))
    b.softmax(logits, name="scores"), b.softmax(logits, log=True)
    b.argmax(joined), b.argmax(joined, last=True)
    return b.graph()


def with_scaled_and_transposed_ports(graph):
    def dress(port):
        _, rows, columns, channels = port.shape
        scale, offset = np.linspace([0.7, -0.1], [1.3, 0.2], channels, dtype=np.float32).T
        shape = (1, channels, rows, columns)
        return replace(port, shape=shape, axes=(0, 2, 3, 1), scale=scale, offset=offset)

    inputs, outputs = (tuple(map(dress, ports)) for ports in (graph.inputs, graph.outputs))
    return replace(graph, inputs=inputs, outputs=outputs)


@pytest.mark.parametrize("name", ["dilated", "multiplier", "affine", "depthwise", "max", "move"])
def test_a_float_operator_equals_numpy(name):
    graph, sample, expected = CASES[name]
    assert_allclose(compiled(graph)(sample)["y"], expected, atol=1e-5)


def test_a_float_module_equals_numpy():
    graph = with_scaled_and_transposed_ports(every_operator())
    (sample,) = random_samples(graph, 1)
    got = compiled(graph)(sample)
    for name, expected in float_outputs(graph, sample).items():
        assert_allclose(got[name], expected, atol=1e-5, err_msg=name)


def test_every_primitive_equals_its_definition():
    b = Builder()
    x = b.input(1, 1, 64)
    for name, (arity, _) in ir.PRIMITIVES.items():
        function = ir.Function(program="mul %0 20; " + " ".join([name, *["%1", "2", "%0"][:arity]]))
        b.map(x, ir.Activation(function=function), name=name)
    graph = b.graph()
    (sample,) = random_samples(graph, 1)
    got = compiled(graph)(sample)
    for name, expected in float_outputs(graph, sample).items():
        assert_allclose(got[name], expected, rtol=1e-5, atol=1e-5, err_msg=name)


def test_a_quantized_module_rounds_like_the_executor():
    b = Builder()
    graph = quantized(
        b.graph(b.conv(b.conv(b.input(5, 5, 3), 4, 3, activation="relu"), 2)), None, 4
    )
    (sample,) = random_samples(graph, 1)
    ((name, got),) = compiled(graph)(sample).items()
    assert_array_equal(got, Executor(graph, quantized=True).run(sample)[name])
    assert not np.allclose(got, float_outputs(graph, sample)[name], atol=1e-3)


@pytest.mark.parametrize("wide", [False, True])
def test_an_integer_module_equals_the_reference(wide):
    graph = every_operator()
    types = dict.fromkeys(graph.tensors, "int16") if wide else None
    graph = integer(with_scaled_and_transposed_ports(graph), types)
    run = compiled(graph)
    for sample in hard_samples(graph):
        got = run(sample)
        for name, expected in reference.run(graph, sample).items():
            assert_array_equal(got[name], expected, err_msg=name, strict=True)


def test_an_integer_move_shifts_and_fills_like_the_reference():
    graph, sample, _ = CASES["move"]
    graph = integer(graph, samples=[sample | {"b": sample["b"] / 16}])
    assert len(set(graph.nodes[0].shifts)) == 2
    assert_array_equal(compiled(graph)(sample)["y"], reference.run(graph, sample)["y"])
