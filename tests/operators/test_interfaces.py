"""What an operator from outside gets, and what is kept from it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hptq_tvm import api, ir, plugins, reference
from hptq_tvm.calibration import run_float, sqnr
from hptq_tvm.data import load_samples
from hptq_tvm.errors import HptqError
from hptq_tvm.pipeline import calibrating_on, float_part, preset_passes, run_passes
from hptq_tvm.testing import (
    Builder,
    assert_conforms,
    assert_equals_reference,
    assert_keeps_float_function,
    float_outputs,
    integer,
    random_samples,
)
from tests.frontend.network import Network
from tests.legalization.test_compile import compiled
from tests.operators.outsiders import Best, LayerNorm, Repeat

PRESETS = pytest.mark.parametrize("preset", ["best", "paper"])


def arrays_for(graph, count=64):
    samples = random_samples(graph, count)
    return {p.name: np.concatenate([s[p.name] for s in samples]) for p in graph.inputs}


def quantized_by(preset, graph):
    passes = preset_passes(preset)
    with calibrating_on(load_samples(arrays_for(graph), {p.name: p.shape for p in graph.inputs})):
        return run_passes(graph, passes[: float_part(passes)])


def around(kind, activation, **fields):
    """A node between convolutions whose channels differ widely, which invites rescaling."""
    b = Builder()
    weight = b.rng.normal(size=(8, 3)) * np.geomspace(0.1, 3, 8)[:, None]
    x = b.conv(b.input(4, 4, 3), 8, weight=weight, activation=activation)
    b.conv(b.node(kind, (x,), **fields), 4)
    return b.graph()


@PRESETS
@pytest.mark.parametrize("before", [None, "relu", "swish"])
@pytest.mark.parametrize("after", [None, "relu", "swish"])
def test_an_operator_that_claims_nothing_keeps_its_function_under_every_pass(preset, before, after):
    graph = around(LayerNorm, before)
    if after:
        norm = graph.of_type(LayerNorm)[0]
        graph = graph.update(nodes=[replace(norm, activation=Builder()._activation(after, 8))])
    assert_keeps_float_function(graph, quantized_by(preset, graph))


def test_what_an_operator_lacks_is_named():
    with pytest.raises(HptqError, match=r"outsiders\.layer_norm.*no `lower` and no `decompose`"):
        integer(around(LayerNorm, "relu"))


def test_finite_differences_give_the_power_of_the_true_gradient_and_say_so():
    rng = np.random.default_rng(0)
    softmax, powers = ir.Softmax(), np.zeros((2, 6))
    for _ in range(300):
        x, seed = rng.normal(size=(2, 3, 3, 6)) + np.arange(6) * np.reshape([0.5, 0], (2, 1, 1, 1))
        both = softmax.gradient([x], seed)[0], ir.Node.gradient(softmax, [x], seed)[0]
        powers += np.square(both).sum(axis=(1, 2))
    assert_allclose(powers[1], powers[0], rtol=0.3)
    notes = quantized_by("best", around(LayerNorm, "relu")).notes
    assert any("outsiders.layer_norm by finite differences" in note for note in notes)


def test_plain_tvm_builds_an_operator_that_has_only_numpy():
    graph = around(LayerNorm, "relu")
    (sample,) = random_samples(graph, 1)
    for name, expected in float_outputs(graph, sample).items():
        assert_allclose(compiled(graph)(sample)[name], expected, atol=1e-4)


def two_outputs():
    b = Builder()
    best = b.node(Best, (b.conv(b.input(5, 4, 3), 6, size=3),), name="best")
    return b.graph(best, b.conv(f"{best}:1", 2, size=3))


@pytest.mark.needs("cc")
def test_a_node_with_several_outputs_conforms():
    assert_conforms(two_outputs())


def test_plain_tvm_builds_a_node_with_several_outputs():
    (sample,) = random_samples(two_outputs(), 1)
    graph = integer(two_outputs())
    np.testing.assert_equal(compiled(graph)(sample), reference.run(graph, sample))


@PRESETS
@pytest.mark.needs("cc")
def test_a_converter_gives_several_outputs_and_exact_indices(preset, tmp_path):
    net = Network()
    value, index = net("TopK", net.conv(net.input(1, 3, 5, 4), 6), [1], axis=1, outputs=2)
    result = net.conv(value, 2)
    x = net.normal(96, 3, 5, 4)
    with plugins.using("tests.operators.outsiders"):
        model, options = net.model(result, index), api.Options(preset=preset)
        package = api.compile(model, x[:64], target="c", output=tmp_path / "p", options=options)
        assert_equals_reference(package.graph, "host")
        got, graph = api.run(package, x[64:]).outputs, api.optimize(model)
    exact = [run_float(graph, {"x": sample}) for sample in x[64:]]
    assert sqnr([e[result] for e in exact], got[result]) > 25
    assert np.mean(got[index] == [e[index] for e in exact]) > 0.95
    assert set(np.unique(got[index])) == set(range(6))


@PRESETS
def test_an_input_of_indices_stays_whole_numbers(preset):
    b = Builder()
    b.concat(b.input(1, 1, 4, name="tokens"))
    graph = b.graph()
    graph = graph.update(tensors=[replace(graph["tokens"], indices=1000)])
    tokens = np.random.default_rng(0).integers(0, 1000, (64, 1, 1, 4))
    lowered = api.optimize(graph, tokens, options=api.Options(preset=preset))
    assert lowered["tokens"].grid == ir.Quantizer(exponent=0, bits=16)
    assert lowered.inputs[0].scale is lowered.inputs[0].offset is None


def with_state():
    b = Builder()
    x, state = b.input(1, 1, 3, name="x"), b.input(1, 1, 4, name="state")
    following = b.conv(b.concat(x, state), 4, weight=b.rng.normal(size=(4, 7)) / 16, name="next")
    graph = b.graph(b.conv(following, 2), following)
    return replace(graph, inputs=(graph.inputs[0], replace(graph.inputs[1], state="next")))


@PRESETS
def test_both_ends_of_a_state_get_one_grid(preset, tmp_path):
    graph = with_state()
    steps = np.random.default_rng(0).uniform(-1, 1, (8, 8, 1, 1, 1, 3))
    ir.save(api.optimize(graph, steps, options=api.Options(preset=preset)), tmp_path / "a.hir")
    lowered = ir.load(tmp_path / "a.hir")
    ((start, end),) = lowered.states
    assert lowered[start.tensor].grid == lowered[end.tensor].grid


def test_the_verifier_holds_a_state_to_its_shape_and_its_grid():
    graph = with_state()
    with pytest.raises(ir.InvalidIr, match="no output 'next' has its shape"):
        ir.verify(replace(graph, inputs=(replace(graph.inputs[0], state="next"), graph.inputs[1])))
    with pytest.raises(ir.InvalidIr, match="codes differ in meaning"):
        integer(graph, {"state": "int16"})


def with_body():
    inner = Builder()
    body = inner.graph(inner.conv(inner.input(4, 4, 8), 8, size=3, activation="relu"))
    return around(Repeat, "relu", body=body, count=2)


@pytest.mark.needs("cc")
def test_a_node_with_a_body_is_stored_and_decomposed():
    assert_conforms(with_body(), targets=["c"])
    assert [node.op for node in run_passes(with_body(), "decompose").nodes] == ["conv"] * 4


def test_the_verifier_enters_a_body():
    graph = with_body()
    (node,) = graph.of_type(Repeat)
    body = node.body.update(nodes=[replace(node.body.nodes[0], bias=np.zeros(3))])
    with pytest.raises(ir.InvalidIr, match=r"in its body, conv .* bias has shape"):
        ir.verify(graph.update(nodes=[replace(node, body=body)]))


def test_an_operator_that_decomposes_into_itself_is_named():
    class Circular(ir.Layer):
        op = "circular"

        def decompose(self, build, x):
            return build.add(Circular(), x)

    with pytest.raises(HptqError, match="circular decomposes into itself"):
        run_passes(around(Circular, None), "decompose")


def test_a_symbol_computes_as_an_array_does():
    def formula(x):
        part = x.transpose(2, 0, 1)[::-1, 1:].reshape(-1, 4)
        return (1 - part / 2) ** 2 @ np.arange(8, dtype="f4").reshape(4, 2) - 3 * -part[:, :2]

    class Formula(ir.Node):
        op = "formula"

        def decompose(self, build, x):
            return formula(x)

        def output_shape(self, x):
            return 1, 6, 2

    b = Builder()
    graph = b.graph(b.node(Formula, (b.input(3, 4, 3),), name="y"))
    (sample,) = random_samples(graph, 1)
    got = float_outputs(run_passes(graph, "decompose"), sample)["y"]
    assert_allclose(got[0, 0], formula(sample["x"][0]), atol=1e-5)
