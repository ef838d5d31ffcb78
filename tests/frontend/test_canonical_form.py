"""The shape of what the importer gives. `imported` also compares each graph with onnxruntime."""

import numpy as np
import pytest

from hptq_tvm import ir
from tests.frontend.network import Network


@pytest.fixture
def net():
    return Network()


def layers(graph):
    """The operators, less the last move that puts an output in the model's order."""
    ops = [node.op for node in graph.nodes]
    return ops[:-1] if ops[-1] == "move" else ops


def test_a_channels_first_input_is_stored_channels_last(net):
    net.conv(net("Div", net("Sub", net.input(1, 3, 5, 6), net.normal(3, 1, 1)), 2.0), 4)
    graph = net.imported()
    assert (graph.inputs[0].axes, graph["x"].shape) == ((0, 2, 3, 1), (5, 6, 3))
    assert layers(graph) == ["affine", "affine", "conv"]
    assert graph.outputs[0].axes is None


def test_the_transposes_of_a_channels_last_model_vanish(net):
    x = net("Transpose", net.input(1, 5, 6, 3), perm=[0, 3, 1, 2])
    net("Transpose", net.conv(x, 4), perm=[0, 2, 3, 1])
    graph = net.imported()
    assert (graph.inputs[0].axes, [node.op for node in graph.nodes]) == (None, ["conv"])


def test_a_flat_input_takes_the_shape_that_it_is_given_at_once(net):
    net.conv(net("Reshape", net.input(1, 30), [1, 1, 5, 6]), 4)
    graph = net.imported()
    assert (graph["x"].shape, layers(graph)) == ((5, 6, 1), ["conv"])


def test_an_input_that_gains_an_axis_is_still_stored_channels_last(net):
    net.conv(net("Unsqueeze", net.input(1, 3, 9), [2]), 4, size=1)
    graph = net.imported()
    assert (graph.inputs[0].axes, layers(graph)) == ((0, 2, 1), ["conv"])


def test_a_constant_that_is_read_twice_is_stored_once(net):
    x, anchors = net.conv(net.input(1, 3, 4, 4), 2), net.normal(1, 2, 4, 4)
    net("Mul", net("Add", x, anchors), net("Sub", anchors, x))
    assert len(net.imported().of_type(ir.Constant)) == 1


def test_names_are_kept_and_merged_nodes_are_listed(net):
    x = net("Pad", net.input(1, 3, 5, 5), [0, 0, 0, 0, 0, 0, 1, 1], name="pad")
    x = net("Add", net.conv(x, 4, pads=[0] * 4, name="conv"), net.normal(4, 1, 1), name="bias")
    net("Mul", x, net("Sigmoid", x, name="gate"), name="swish")
    conv = net.imported().nodes[0]
    assert (conv.name, conv.output, conv.window.pads) == ("conv_node", "swish", (0, 0, 1, 1))
    assert conv.fused == ("pad_node", "bias_node", "gate_node", "swish_node")
    assert conv.activation.function.program == "sigmoid %0; mul %0 %1"


def test_a_batch_norm_stays_for_its_pass_and_takes_the_activation(net):
    net("Clip", net.batch_norm(net.conv(net.input(1, 3, 4, 4), 2)), 0.0, 6.0)
    conv, norm, _ = net.imported().nodes
    assert conv.activation.is_identity
    assert (norm.activation.low.tolist(), norm.activation.high.tolist()) == ([0, 0], [6, 6])


def test_an_activation_stands_alone_where_its_input_is_read_twice(net):
    x = net.conv(net.input(1, 3, 4, 4), 3)
    net("Add", net.conv(net("Relu", x), 3), x)
    assert layers(net.imported()) == ["conv", "map", "conv", "binary"]


SPELLED_OUT = {
    "hard swish": lambda n, x: n("Div", n("Mul", x, n("Clip", n("Add", x, 3.0), 0.0, 6.0)), 6.0),
    "gelu": lambda n, x: n("Mul", n("Mul", x, n("Add", n("Erf", n("Div", x, 1.414)), 1.0)), 0.5),
    "mish": lambda n, x: n("Mul", x, n("Tanh", n("Log", n("Add", n("Exp", x), 1.0)))),
    "softsign": lambda n, x: n("Div", x, n("Add", n("Abs", x), 1.0)),
    "elu": lambda n, x: n("Where", n("Greater", x, 0.0), x, n("Sub", n("Exp", x), 1.0)),
    "cube": lambda n, x: n("Pow", x, 3.0),
}


@pytest.mark.parametrize("name", SPELLED_OUT)
def test_a_spelled_out_function_is_one_table_on_its_layer(net, name):
    SPELLED_OUT[name](net, net.conv(net.input(1, 3, 4, 4), 4))
    graph = net.imported()
    assert layers(graph) == ["conv"]
    assert graph.nodes[0].activation.function is not None


PIECEWISE_LINEAR = {
    "hard sigmoid": lambda n, x: n("HardSigmoid", x),
    "scaled relu": lambda n, x: n("Mul", n("Relu", x), -0.5),
    "leak by max": lambda n, x: n("Max", x, n("Mul", x, 0.1)),
    "leak by where": lambda n, x: n("Where", n("Less", x, 0.0), n("Mul", x, 0.1), x),
    "leak by or-equal": lambda n, x: n("Where", n("GreaterOrEqual", x, 0.0), x, n("Neg", x)),
    "clip by or-equal": lambda n, x: n("Where", n("LessOrEqual", x, 0.5), x, 0.5),
    "relu6 by min": lambda n, x: n("Min", n("Relu", x), 6.0),
    "tent": lambda n, x: n("Sub", 2.0, n("Abs", n("Add", x, 0.25))),
    "float32 bound": lambda n, x: n("Clip", x, 0.0, np.finfo(np.float32).max),
    "infinite bound": lambda n, x: n("Clip", x, -np.inf, 1.0),
}


@pytest.mark.parametrize("name", PIECEWISE_LINEAR)
def test_a_piecewise_linear_chain_needs_no_table(net, name):
    PIECEWISE_LINEAR[name](net, net.conv(net.input(1, 3, 4, 4), 4))
    graph = net.imported()
    assert not any(layer.activation.function for layer in graph.of_type(ir.Layer))
    assert not {"map", "binary"} & set(layers(graph))


def test_a_chain_with_a_jump_is_not_taken_for_a_clip(net):
    net("ThresholdedRelu", net.conv(net.input(1, 3, 4, 4), 4), alpha=0.5)
    assert net.imported().nodes[0].activation.function is not None


def test_the_logarithm_of_a_softmax_is_one_layer(net):
    net("Log", net("Softmax", net.input(1, 7)))
    (softmax,) = net.imported().nodes
    assert softmax.log and softmax.activation.is_identity


def test_a_shuffle_before_a_dense_convolution_folds_into_its_weights(net):
    x = net("Reshape", net.conv(net.input(1, 3, 4, 5), 6), [1, 2, 3, 4, 5])
    net.conv(net("Reshape", net("Transpose", x, perm=[0, 2, 1, 3, 4]), [1, 6, 4, 5]), 4)
    assert layers(net.imported()) == ["conv", "conv"]


def test_a_flatten_is_one_contiguous_piece(net):
    net("MatMul", net("Flatten", net.conv(net.input(1, 3, 4, 5), 6)), net.normal(120, 7))
    _, move, _ = net.imported().nodes
    assert [(p.extents, p.source_strides, p.strides) for p in move.pieces] == [((120,), (1,), (1,))]


def test_the_slices_of_a_focus_layer_are_one_strided_copy(net):
    x = net.input(1, 3, 8, 8)
    parts = [net("Slice", x, [i, j], [8, 8], [2, 3], [2, 2]) for j in (0, 1) for i in (0, 1)]
    net.conv(net("Concat", *parts, axis=1), 4)
    graph = net.imported()
    assert layers(graph) == ["move", "conv"]
    assert [piece.extents for piece in graph.nodes[0].pieces] == [(4, 4, 2, 6)]


def test_alternate_channels_of_a_convolution_become_runs(net):
    x = net("Relu", net.batch_norm(net.conv(net.input(1, 3, 4, 4), 8)))
    even, odd = (net.conv(net("Gather", x, np.arange(i, 8, 2), axis=1), 2) for i in (0, 1))
    net("Add", even, odd)
    for move in net.imported().of_type(ir.Move)[:2]:
        assert [(piece.extents, piece.source_strides) for piece in move.pieces] == [
            ((16, 4), (8, 1))
        ]


def test_a_function_of_a_concat_is_applied_to_its_parts(net):
    x = net.input(1, 3, 4, 4)
    net("Sigmoid", net("Concat", net.conv(x, 2), net.conv(x, 5), axis=1))
    graph = net.imported()
    assert layers(graph) == ["conv", "conv"]
    assert all(conv.activation.function for conv in graph.of_type(ir.Conv))


def test_the_halves_of_a_gate_become_layers_of_their_own(net):
    a, b = net("Split", net.conv(net.input(1, 3, 4, 4), 8), axis=1, outputs=2, num_outputs=2)
    net("Mul", net("Tanh", a), net("Sigmoid", b))
    graph = net.imported()
    assert layers(graph) == ["conv", "conv", "binary"]
    assert [conv.activation.function.program for conv in graph.nodes[:2]] == [
        "tanh %0",
        "sigmoid %0",
    ]


def test_what_follows_a_transposed_convolution_lands_before_its_move(net):
    x = net(
        "ConvTranspose", net.input(1, 3, 4, 4), net.normal(3, 2, 4, 4), strides=[2, 2], pads=[1] * 4
    )
    net("Relu", net.batch_norm(x))
    graph = net.imported()
    assert [node.op for node in graph.nodes] == ["conv", "affine", "move"]
    assert graph.nodes[0].window.size == (2, 2)


def test_a_function_of_a_slice_never_sees_the_other_channels(net):
    x = net("ConvTranspose", net.input(1, 3, 4, 4), net.normal(3, 4, 3, 3), strides=[2, 2])
    net("Exp", net("Slice", x, [0], [1], [1]))
    graph = net.imported()
    (layer,) = [layer for layer in graph.of_type(ir.Layer) if layer.activation.function]
    assert graph[layer.output].size == 9 * 9


@pytest.mark.parametrize(("activation", "moves"), [("Relu", 0), ("Tanh", 1)])
def test_zeros_around_a_max_pool_fold_only_where_they_cannot_win(net, activation, moves):
    x = net(activation, net.conv(net.input(1, 3, 6, 6), 4))
    x = net("Pad", x, [0, 0, 1, 1, 0, 0, 1, 1])
    net("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2])
    assert layers(net.imported()).count("move") == moves


@pytest.mark.parametrize(("axes", "size"), [([2, 3], (5, 6)), ([2], (5, 1)), ([-1], (1, 6))])
def test_a_spatial_mean_is_a_pool_in_place(net, axes, size):
    net("ReduceMean", net.conv(net.input(1, 3, 5, 6), 4), axes)
    graph = net.imported()
    assert (layers(graph), graph.nodes[1].window.size) == (["conv", "pool"], size)


def test_a_gate_by_channel_is_not_repeated_in_memory(net):
    x = net.conv(net.input(1, 3, 5, 6), 4)
    net("Mul", x, net("Expand", net("GlobalAveragePool", x), [1, 4, 5, 6]))
    graph = net.imported()
    assert [graph[name].shape for name in graph.nodes[2].inputs] == [(5, 6, 4), (1, 1, 4)]


def test_a_batch_shares_one_copy_of_the_weights(net):
    net.conv(net.input(3, 2, 5, 6), 4, strides=[2, 2])
    assert len(net.imported().of_type(ir.Conv)) == 1


def test_each_output_has_a_tensor_of_its_own_that_a_node_writes(net):
    x = net.input(1, 4)
    y = net("Relu", x)
    graph = net.imported(net("Identity", x), y, net("Identity", y), net("Neg", net.normal(3)))
    tensors = [port.tensor for port in graph.outputs]
    assert len(set(tensors)) == 4
    assert [graph.producer(name).op for name in tensors] == ["move", "map", "move", "constant"]


def test_a_function_of_nothing_but_padding_is_computed(net):
    x = net.input(1, 3)
    border = net("Slice", net("Pad", x, [0, 0, 0, 3], 0.5), [3], [6], [1])
    net("Mul", x, net("Tanh", border))
    assert len(net.imported().of_type(ir.Constant)) == 1


def test_a_long_chain_of_functions_is_cut_into_a_few_layers(net):
    x = net.input(1, 4)
    for _ in range(1500):
        x = net.add("Sin", x)
        net.values[x] = np.sin(net.values[net.nodes[-1].input[0]])
    assert len(net.imported().nodes) < 30
