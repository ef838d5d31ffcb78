"""Recurrent layers and control flow give what onnxruntime gives."""

import numpy as np
import onnx
import onnxruntime
import pytest

from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import read_model
from hptq_tvm.testing import float_outputs
from tests.frontend.network import Network

GATES = {"LSTM": 4, "GRU": 3, "RNN": 1}


def recurrent(net, kind, x, units=5, states=(), peepholes=False, **attributes):
    sides = 2 if attributes.get("direction") == "bidirectional" else 1
    rows, width = GATES[kind] * units, net.shape(x)[2]
    w, r = (net.normal(sides, rows, n) / np.sqrt(np.float32(n)) for n in (width, units))
    extra = ["", "", net.normal(sides, 3 * units)] if peepholes else states
    operands = [x, w, r, net.normal(sides, 2 * rows) / 2, *(["", *extra] if extra else [])]
    return net(kind, *operands, hidden_size=units, outputs=2 + (kind == "LSTM"), **attributes)


@pytest.mark.parametrize("kind", GATES)
@pytest.mark.parametrize("direction", ["forward", "reverse", "bidirectional"])
@pytest.mark.parametrize(("steps", "batch"), [(1, 1), (1, 3), (7, 1), (4, 3)])
def test_a_layer_gives_all_its_steps_and_its_final_states(kind, direction, steps, batch):
    net, sides = Network(), 1 + (direction == "bidirectional")
    states = [net.input(sides, batch, 5, name=name) for name in "hc"[: 1 + (kind == "LSTM")]]
    graph = net.imported(
        *recurrent(net, kind, net.input(steps, batch, 3), 5, states, direction=direction)
    )
    assert len(graph.of_type(ir.Scan)) == sides * (steps > 1)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("GRU", {"linear_before_reset": 1}),
        (
            "GRU",
            {
                "activations": ["HardSigmoid", "Softsign"],
                "activation_alpha": [0.25],
                "activation_beta": [0.5],
            },
        ),
        ("LSTM", {"peepholes": True}),
        ("LSTM", {"clip": 0.5}),
        ("LSTM", {"input_forget": 1}),
        (
            "RNN",
            {
                "activations": ["Relu", "LeakyRelu"],
                "activation_alpha": [0.1],
                "direction": "bidirectional",
            },
        ),
        (
            "RNN",
            {"activations": ["ScaledTanh"], "activation_alpha": [1.5], "activation_beta": [0.5]},
        ),
    ],
)
def test_a_layer_follows_its_attributes(kind, options):
    net = Network()
    net.imported(*recurrent(net, kind, net.input(6, 2, 3), **options))


def test_a_long_sequence_is_projected_step_by_step_and_only_its_last_step_is_kept():
    net = Network()
    every, *_ = recurrent(net, "LSTM", net.input(1000, 1, 3), 8)
    graph = net.imported(net("Gather", every, np.int64(-1)))
    assert max(tensor.size for tensor in graph.tensors.values()) == 3000
    assert [graph[name].size for name in graph.of_type(ir.Scan)[0].outputs] == [8]


def test_sequences_of_their_own_lengths_are_refused():
    net = Network()
    net.add(
        "RNN",
        net.input(4, 2, 3),
        net.normal(1, 5, 3),
        net.normal(1, 5, 5),
        "",
        np.int32([4, 2]),
        hidden_size=5,
    )
    with pytest.raises(HptqError, match="lengths of their own"):
        read_model(net.model())


@pytest.mark.parametrize(("batch_axis", "lengths"), [(0, [3, 1, 2, 0]), (1, [4, 2, 3])])
def test_each_sequence_is_reversed_up_to_its_length(batch_axis, lengths):
    net, axes = Network(), {"batch_axis": batch_axis, "time_axis": 1 - batch_axis}
    net.imported(net("ReverseSequence", net.input(4, 3, 2), lengths, **axes))


def parsed(signature, body):
    return onnx.parser.parse_model(
        f'<ir_version: 9, opset_import: ["": 18]> m {signature} {{{body}}}'
    )


def imported(model):
    """The graph, once it has proved to give what onnxruntime gives."""
    source, rng = read_model(model), np.random.default_rng(0)
    sample = {
        name: rng.normal(size=shape).astype(np.float32) for name, shape in source.inputs.items()
    }
    expected = onnxruntime.InferenceSession(model.SerializeToString()).run(None, sample)
    for got, wanted in zip(
        float_outputs(source.to_graph(), sample).values(), expected, strict=True
    ):
        assert got.shape == wanted.shape
        np.testing.assert_allclose(got, wanted, atol=1e-5)
    return source.to_graph()


BRANCHES = """
    y = If(test) <
        then_branch = a () => (float[2, 3] t) { k = Constant<value_float = 0.5>() t = Mul(x, k) },
        else_branch = b () => (float[2, 3] e) { e = Tanh(x) }>
"""


@pytest.mark.parametrize("size", [6, 7])
def test_a_branch_that_a_shape_chooses_is_folded(size):
    test = f"n = Size(x) m = Constant<value_int = {size}>() test = Equal(n, m)"
    assert len(imported(parsed("(float[2, 3] x) => (float[2, 3] y)", test + BRANCHES)).nodes) == 1


def test_a_branch_that_values_choose_is_refused():
    test = "m = ReduceMax<keepdims = 0>(x) z = Constant<value_float = 0.0>() test = Less(m, z)"
    with pytest.raises(HptqError, match="its condition depends on an input's values"):
        read_model(parsed("(float[2, 3] x) => (float[2, 3] y)", test + BRANCHES))


def loop(step, condition="going = Less(after, five)", count="nine"):
    """As Keras writes it: a counter of its own picks each row, and the weights are carried."""
    body = f"""
        zero = Constant<value_int = 0>() one = Constant<value_int = 1>()
        five = Constant<value_int = 5>() nine = Constant<value_int = 9>() yes = Less(zero, one)
        first = Constant<value = float[1, 2] {{0, 0}}>()
        w = Constant<value = float[2, 2] {{0.5, -0.25, 0.75, 0.125}}>()
        n, last, same, every = Loop({count}, yes, zero, first, w) <body = b (
            int64 i, bool go, int64 at, float[1, 2] h, float[2, 2] v
        ) => (bool going, int64 after, float[1, 2] next, float[2, 2] u, float[1, 2] out) {{
            after = Add(at, one) row = Gather(x, at) mixed = MatMul(h, v) u = Identity(v)
            {step} out = Identity(next) {condition}
        }}>
    """
    return parsed(
        "(float[9, 1, 2] x, float[1, 2] bias) => (float[1, 2] last, float[N, 1, 2] every)", body
    )


@pytest.mark.parametrize(
    "step",
    [
        "total = Sum(row, mixed, bias) next = Tanh(total)",
        "t = Cast<to = 1>(i) z = Mul(row, t) total = Sum(z, mixed, bias) next = Tanh(total)",
        "size = Shape(h) z = Reshape(row, size) total = Sum(z, bias) next = Max(total, mixed)",
    ],
)
def test_a_loop_that_its_counter_ends_is_a_scan(step):
    assert [scan.steps for scan in imported(loop(step)).of_type(ir.Scan)] == [5]


def test_a_loop_that_values_end_is_refused():
    condition = "top = ReduceMax<keepdims = 0>(next) z = Cast<to = 1>(one) going = Less(top, z)"
    with pytest.raises(HptqError, match="its number of steps depends on an input's values"):
        read_model(loop("next = Sum(row, mixed, bias)", condition))


def test_a_refusal_names_the_node_inside_a_body():
    with pytest.raises(HptqError, match=r"Loop .*: inside it, Det 'd': this operator is not"):
        read_model(loop("m = Concat<axis = 0>(row, h) d = Det(m) next = Sum(d, mixed, bias)"))


def test_a_scan_takes_any_axes_and_directions():
    body = """
        last, every = Scan(first, x) <
            num_scan_inputs = 1, scan_input_axes = [1], scan_input_directions = [1],
            scan_output_axes = [-1], scan_output_directions = [1],
            body = b (float[3] h, float[3] column) => (float[3] next, float[3] out) {
                total = Add(h, column) next = Tanh(total) out = Mul(next, column)
            }>
    """
    imported(parsed("(float[3] first, float[3, 4] x) => (float[3] last, float[3, 4] every)", body))
