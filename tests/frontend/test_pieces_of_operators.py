"""Norms, attention and magnitudes, as exporters spell them out. onnxruntime gives the values."""

import numpy as np
import pytest
from onnx import TensorProto

from hptq_tvm import ir
from tests.frontend.network import Network


def operators(graph):
    return [node.op for node in graph.nodes if node.op not in ("move", "constant")]


def mean(net, x, axes=(-1,)):
    return net("ReduceMean", x, list(axes))


def by_torch(net, x, axes):
    d = net("Sub", x, mean(net, x, axes))
    return net("Div", d, net("Sqrt", net("Add", mean(net, net("Pow", d, 2.0), axes), 0.1)))


def by_keras(net, x, axes):
    m, gain = mean(net, x, axes), net.normal(net.shape(x)[-1])
    d = net("Sub", x, m)
    variance = net("Add", mean(net, net("Mul", d, d), axes), 1e-3)
    factor = net("Mul", net("Reciprocal", net("Sqrt", variance)), gain)
    return net("Add", net("Mul", x, factor), net("Sub", gain + 1, net("Mul", m, factor)))


def by_moments(net, x, axes):
    m = mean(net, x, axes)
    variance = net("Max", net("Sub", mean(net, net("Mul", x, x), axes), net("Mul", m, m)), 0.0)
    return net("Mul", net("Sub", x, m), net("Pow", net("Add", variance, 0.1), -0.5))


def z_score(net, x, axes):
    d = net("Sub", x, mean(net, x, axes))
    unbiased = net("Div", net("ReduceSumSquare", d, list(axes)), 7.0)
    return net("Div", d, net("Add", net("Sqrt", unbiased), 0.3))


def root_mean_square(net, x, axes):
    power = net("Add", mean(net, net("Pow", x, 2.0), axes), 0.1)
    return net("Mul", x, net("Div", 1.0, net("Sqrt", power)))


def unit_length(net, x, axes):
    length = net("Clip", net("ReduceL2", x, list(axes)), 2.5)
    return net("Div", x, net("Expand", length, list(net.shape(x))))


def unit_length_by_tensorflow(net, x, axes):
    squares = net("Max", net("ReduceSum", net("Mul", x, x), list(axes)), 6.0)
    return net("Mul", x, net("Reciprocal", net("Sqrt", squares)))


SPELLINGS = [
    by_torch, by_keras, by_moments, z_score, root_mean_square, unit_length,
    unit_length_by_tensorflow,
]  # fmt: skip


@pytest.mark.parametrize("axes", [(-1,), (1, 2), (1,), (1, 2, 3)])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_norm_in_pieces_becomes_one_node(spelling, axes):
    net = Network()
    net("Relu", spelling(net, net.input(1, 3, 5, 8), axes))
    found = operators(net.imported())
    assert found[0] == "norm" and set(found[1:]) <= {"affine", "map"}


def test_a_group_norm_reads_a_picture_where_it_lies():
    net = Network()
    x = net("Reshape", net.conv(net.input(1, 3, 4, 4), 6), [1, 2, -1])
    x = net("Reshape", net("InstanceNormalization", x, [1.0, 2], [0.0, 1]), [1, 6, 4, 4])
    net("GlobalMaxPool", net("Mul", x, net.normal(6, 1, 1)))
    graph = net.imported()
    assert [node.op for node in graph.nodes] == ["conv", "norm", "pool"]
    assert (graph.nodes[1].groups, graph.nodes[1].pixels) == (2, 16)


def test_statistics_of_other_axes_or_of_another_tensor_are_no_norm():
    net = Network()
    x, y = net.input(1, 4, 4), net.input(1, 4, 4, name="y")
    d = net("Sub", x, mean(net, x))
    crossed = net("Div", d, net("Sqrt", mean(net, net("Mul", d, d), (1,))))
    uncentred = net("Div", x, net("Sqrt", mean(net, net("Pow", d, 2.0))))
    other = net("Div", y, net("Sqrt", mean(net, net("Mul", x, x))))
    graph = net.imported(uncentred, other)
    assert "norm" not in operators(graph) and operators(graph).count("divide") == 2
    (norm,) = net.imported(crossed).of_type(ir.Norm)
    assert not norm.centred


def heads(net, x, count, order=(0, 2, 1, 3)):
    batch, tokens, width = net.shape(x)
    projected = net("MatMul", x, net.normal(width, width) / 3)
    return net("Transpose", net("Reshape", projected, [batch, tokens, count, -1]), perm=order)


def attend(net, x, change=lambda scores: scores):
    scores = net("MatMul", heads(net, x, 2), heads(net, x, 2, (0, 2, 3, 1)))
    weights = net("Softmax", change(net("Div", scores, 2.0)))
    merged = net("Transpose", net("MatMul", weights, heads(net, x, 2)), perm=(0, 2, 1, 3))
    return net("MatMul", net("Reshape", merged, list(net.shape(x))), net.normal(8, 3))


LATER = np.triu(np.ones((6, 6), bool), 1)


def padding(net):
    net.input(1, 6, name="mask")
    net.values["mask"] = np.float32([[1, 1, 1, 1, 0, 0]])
    return net("Unsqueeze", "mask", [1, 2])


def by_transformers(net):
    """The mask's own inverse is filled where it is not zero."""
    hidden = net("Sub", 1.0, net("Expand", padding(net), [1, 1, 6, 6]))
    return net("Where", net("Cast", hidden, to=TensorProto.BOOL), np.finfo("f").min, hidden)


CHANGES = {
    "filled inverse": lambda net, x: net("Add", x, by_transformers(net)),
    "none": lambda net, x: x,
    "added causal mask": lambda net, x: net("Add", x, np.where(LATER, -np.inf, 0)),
    "filled causal mask": lambda net, x: net("Where", LATER, -np.inf, x),
    "kept band": lambda net, x: net("Where", ~LATER & np.triu(~LATER | LATER, -2), x, -1e9),
    "relative positions": lambda net, x: net("Add", x, net.normal(2, 6, 6)),
    "positions and mask": lambda net, x: net("Add", x, net.normal(2, 6, 6) - 1e9 * LATER),
    "added padding": lambda net, x: net("Add", x, net("Mul", net("Sub", 1.0, padding(net)), -1e9)),
    "filled padding": lambda net, x: net("Where", net("Equal", padding(net), 0.0), -np.inf, x),
    "chosen padding": lambda net, x: net(
        "Add", x, net("Where", net("Cast", padding(net), to=TensorProto.BOOL), 0.0, -np.inf)
    ),
}


@pytest.mark.parametrize("windows", [1, 3])
@pytest.mark.parametrize("change", CHANGES)
def test_attention_in_pieces_becomes_one_node_that_needs_no_move(change, windows):
    net = Network()
    attend(net, net.input(windows, 6, 8), lambda scores: CHANGES[change](net, scores))
    graph = net.imported()
    (attention,) = graph.of_type(ir.Attention)
    around = [*map(graph.producer, attention.inputs[:3]), graph.sole_consumer(attention.output)]
    assert [node.op for node in around] == ["conv"] * 4
    assert attention.bias is None or len(attention.bias) == 2


def test_weights_that_are_an_output_too_stay_a_tensor():
    net = Network()
    result = attend(net, net.input(1, 6, 8))
    weights = next(node.output[0] for node in net.nodes if node.op_type == "Softmax")
    assert operators(net.imported(result, weights)).count("matmul") == 2


def test_rotary_positions_in_pieces_come_before_one_attention():
    net = Network()
    x, angles = net.input(1, 6, 8), np.tile(net.normal(6, 2), 2)

    def turned(y):
        first, second = net("Split", y, [2, 2], axis=3, outputs=2)
        other = net("Concat", net("Neg", second), first, axis=3)
        return net("Add", net("Mul", y, np.cos(angles)), net("Mul", other, np.sin(angles)))

    keys = net("Transpose", turned(heads(net, x, 2)), perm=(0, 1, 3, 2))
    weights = net("Softmax", net("MatMul", turned(heads(net, x, 2)), keys))
    net("MatMul", weights, heads(net, x, 2))
    assert operators(net.imported())[-1] == "attention"


def test_attention_over_a_picture_with_channels_first_needs_no_move():
    net = Network()
    x = net.input(1, 4, 3, 3)
    q, k, v = (net("Reshape", net.conv(x, 4, size=1), [1, 4, 9]) for _ in range(3))
    weights = net("Softmax", net("MatMul", net("Transpose", q, perm=(0, 2, 1)), k))
    net("ReduceMean", net("MatMul", v, net("Transpose", weights, perm=(0, 2, 1))), [2])
    assert [node.op for node in net.imported().nodes] == ["conv"] * 3 + ["attention", "pool"]


def test_einsum_is_attention_too():
    net = Network()
    x = net.input(1, 6, 8)
    q, k, v = (net("Einsum", x, net.normal(8, 2, 4), equation="abc,cde->abde") for _ in range(3))
    weights = net("Softmax", net("Einsum", k, q, equation="aecd,abcd->acbe"))
    net("Einsum", weights, v, equation="acbe,aecd->abcd")
    assert operators(net.imported()) == ["conv", "conv", "conv", "attention"]


@pytest.mark.parametrize("last", ["Sqrt", "Log"])
def test_the_squares_of_a_spectrum_are_never_a_tensor(last):
    net = Network()
    x = net.input(1, 8)
    real, imaginary = (net("MatMul", x, net.normal(8, 5)) for _ in range(2))
    net(last, net("Add", net("Pow", real, 2.0), net("Mul", imaginary, imaginary)))
    graph = net.imported()
    assert operators(graph) == ["conv", "conv", "magnitude"]
    assert [node.activation.is_identity for node in graph.nodes] == [True, True, last == "Sqrt"]


@pytest.mark.parametrize(
    "attributes",
    [{}, {"pads": [1, 0, 1, 2, 1, 0], "strides": [2, 1, 2], "group": 2}, {"dilations": [2, 1, 1]}],
)
def test_a_convolution_in_three_dimensions_equals_onnxruntime(attributes):
    net = Network()
    weight = net.normal(6, 4 // attributes.get("group", 1), 3, 2, 2)
    net("Conv", net.input(1, 4, 5, 4, 6), weight, net.normal(6), **attributes)
    assert operators(net.imported()) == ["conv"]
