"""Relax modules of standard operators, against what TVM itself computes for them."""

import numpy as np
import pytest
import tvm
from tvm import relax
from tvm.relax import op
from tvm.relax.frontend.onnx import from_onnx

from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend.onnx_model import import_relax
from hptq_tvm.testing import float_outputs
from tests.frontend.network import Network

RNG = np.random.default_rng(0)


def weights(*shape):
    return relax.const(RNG.normal(size=shape).astype("float32"))


def module_of(body, shape):
    builder, x = relax.BlockBuilder(), relax.Var("x", relax.TensorType(shape, "float32"))
    with builder.function("main", [x]):
        with builder.dataflow():
            result = builder.emit_output(relax.Tuple(body(x)))
        builder.emit_func_output(result)
    return builder.get()


def norm(x, channels, axis):
    variance = relax.const(RNG.uniform(0.5, 2, channels).astype("float32"))
    parameters = [weights(channels) for _ in range(3)]
    return op.nn.batch_norm(x, *parameters, variance, axis, training=False)[0]


def channels_first(x):
    y = op.nn.conv2d(x, weights(6, 2, 3, 2), (2, 1), (1, 0, 2, 1), (1, 2), groups=2)
    return [
        op.nn.prelu(norm(y, 6, 1), weights(6)),
        op.nn.conv2d_transpose(x, weights(4, 3, 3, 3), 2, 1, 1),
        op.nn.max_pool2d(x, 3, 2, 1, ceil_mode=True),
        op.nn.avg_pool2d(x, 3, 2, 1, ceil_mode=True, count_include_pad=True),
        op.nn.avg_pool2d(x, 3, 2, 1, count_include_pad=False),
        op.nn.adaptive_avg_pool2d(x, (2, 1)),
    ]


def channels_last(x):
    y = op.nn.conv2d(x, weights(3, 3, 8, 5), padding=1, data_layout="NHWC", kernel_layout="HWIO")
    y = op.nn.max_pool2d(op.nn.relu(norm(y, 5, -1)), 2, 2, layout="NHWC")
    return [y, op.image.resize2d(y, (5, 7), layout="NHWC")]


def sequences(x):
    x = op.reshape(x, (1, 4, 48))
    y = op.nn.conv1d(x, weights(3, 4, 5), 2, (3, 1))
    z = op.nn.conv1d_transpose(x, weights(4, 2, 3), 2)
    return [op.nn.avg_pool1d(y, 2, 2), op.nn.max_pool1d(z, 3)]


def elementwise(x):
    unary = (op.nn.silu, op.nn.gelu, op.nn.gelu_tanh, op.nn.selu, op.nn.leakyrelu, op.square)
    return [
        *(function(x) for function in unary),
        op.nn.softplus(x, beta=2.0),
        op.clip(x, -0.5, 1),
        op.rsqrt(op.exp(x)),
        op.maximum(x, op.tanh(x)) * weights(4, 1, 1) - op.sigmoid(x),
    ]


def movement(x):
    parts = op.split(x, [1, 3], 1)
    widths = [0, 0, 0, 0, 1, 2, 3, 0]
    return [
        op.concat([parts[2], parts[0]], 1),
        op.strided_slice(x, [2, 3], [1, 7], [6, 0], [2, -3]),
        op.squeeze(op.permute_dims(x, [0, -1, 1, 2])),
        op.take(x, relax.const([5, -1]), 1, mode="wrap"),
        op.broadcast_to(op.expand_dims(x, 0), (2, 1, 4, 6, 8)),
        *(op.nn.pad(x, widths, mode, 0.5) for mode in ("constant", "reflect", "replicate")),
    ]


def reductions(x):
    logits = op.linear(op.mean(x, [2, 3]), weights(5, 4), weights(5))
    return [
        op.nn.softmax(logits),
        op.nn.log_softmax(x, 1),
        op.sum(x, 2, keepdims=True),
        op.max(x, [1, 3]),
        op.argmax(x, 1),
    ]


def resizes(x):
    return [
        op.image.resize2d(x, size, method=method, coordinate_transformation_mode=coordinates)
        for size in ((12, 16), (3, 5))
        for method in ("nearest_neighbor", "linear")
        for coordinates in ("half_pixel", "asymmetric", "align_corners")
    ]


@pytest.mark.parametrize(
    "body", [channels_first, channels_last, sequences, elementwise, movement, reductions, resizes]
)
def test_an_imported_module_computes_what_tvm_does(body):
    module, x = module_of(body, (1, 4, 6, 8)), RNG.normal(size=(1, 4, 6, 8)).astype("float32")
    machine = relax.VirtualMachine(tvm.compile(module, "llvm"), tvm.cpu())
    expected = machine["main"](tvm.runtime.tensor(x))
    found = float_outputs(import_relax(module), {"x": x})
    for (name, values), tensor in zip(found.items(), expected, strict=True):
        np.testing.assert_allclose(values, tensor.numpy(), rtol=1e-4, atol=1e-4, err_msg=name)


def test_a_channels_last_network_needs_no_move():
    assert import_relax(module_of(channels_last, (1, 4, 6, 8))).of_type(ir.Move) == []


@pytest.mark.filterwarnings("ignore:Field .type.")
def test_what_tvms_onnx_importer_makes_of_a_network_is_imported():
    net = Network(opset=18)
    x = net("Pad", net.input(1, 3, 9, 9), [0, 0, 1, 0, 0, 0, 2, 1])
    x = net("Clip", net.batch_norm(net.conv(x, 6, strides=[2, 2])), 0.0, 6.0)
    x = net("Flatten", net("GlobalAveragePool", net("Add", x, net("HardSwish", net.conv(x, 6)))))
    y = net("Softmax", net("Gemm", x, net.normal(4, 6), net.normal(4), transB=1))
    graph = import_relax(from_onnx(net.model()))
    np.testing.assert_allclose(float_outputs(graph, net.sample)["output"], net.values[y], atol=1e-5)
    assert graph.nodes[0].window.pads == (2, 1, 3, 2)
    assert graph.of_type(ir.Map) == []


def test_every_unknown_operator_is_named():
    module = module_of(lambda x: [op.cumsum(op.nn.relu(op.sort(x)), 0)], (4,))
    with pytest.raises(HptqError, match=r"(?s)relax\.sort.*relax\.cumsum"):
        import_relax(module)


def test_a_weight_that_is_a_parameter_is_refused_with_the_way_to_bind_it():
    builder = relax.BlockBuilder()
    x, w = (relax.Var(name, relax.TensorType((1, 1, 3, 3), "float32")) for name in "xw")
    with builder.function("main", [x, w]):
        builder.emit_func_output(builder.emit(op.nn.conv2d(x, w)))
    with pytest.raises(HptqError, match=r"(?s)'w' must be a constant.*BindParams"):
        import_relax(builder.get())
