"""Corners of ONNX. Both the import and the witness must give what is worked out here by hand."""

import itertools

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from hptq_tvm import api
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import onnx_model, read_model
from hptq_tvm.testing import float_outputs
from tests.frontend.network import Network

X = np.float32([[[-4, 2], [1, -2]]])


def assert_means(model, x, expected, outputs=None, witness=None):
    source = read_model(model, outputs)
    imported = float_outputs(source.to_graph({"x": x.shape}), {"x": x})
    for results in (imported, source.run({"x": x})):
        (found,) = results.values()
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5, strict=False)
        assert found.shape == np.shape(expected)
    assert witness in (None, source.witness)


def calling(body, *functions, opset=18):
    """Each function is its opset and its text."""
    head = '<domain: "f", opset_import: ["": {}, "f": 1]>'
    return onnx.parser.parse_model(f"""
        <ir_version: 10, opset_import: ["": {opset}, "f": 1]>
        main (float[1, 2, 2] x) => (float[1, 2, 2] y) {{ {body} }}
        {" ".join(head.format(version) + text for version, text in functions)}""")


def leaky(slope):
    return np.where(X < 0, slope * X, X)


LEAK = 18, "Leak <slope: float = 0.5> (a) => (b) { b = LeakyRelu <alpha: float = @slope> (a) }"
BARE = 18, "Bare <slope> (a) => (b) { b = LeakyRelu <alpha: float = @slope> (a) }"
OUTER = 18, "Outer <s: float = 0.25> (a) => (b) { b = f.Leak <slope: float = @s> (a) }"
OPEN = 18, "Open <s> (a) => (b) { b = f.Leak <slope: float = @s> (a) }"
SCALE = (
    18,
    """Scale <by: tensor = float {3}> (a) => (b) {
        c = Constant <value: tensor = @by> () b = Mul(a, c) }""",
)
CLIP = 18, "Limit (a, low, high) => (b, c) { b = Clip(a, low, high) c = Neg(a) }"

CALLS = {
    "a default": (calling("y = f.Leak(x)", LEAK), leaky(0.5)),
    "a value in its place": (calling("y = f.Leak <slope = 2.0> (x)", LEAK), leaky(2)),
    "two calls": (calling("t = f.Leak <slope = 3.0> (x) y = f.Leak(t)", LEAK), leaky(1.5)),
    "the operator's default": (calling("y = f.Bare(x)", BARE), leaky(0.01)),
    "a default passed on": (calling("y = f.Outer(x)", OUTER, LEAK), leaky(0.25)),
    "a value passed on": (calling("y = f.Outer <s = 2.0> (x)", LEAK, OUTER), leaky(2)),
    "nothing passed on": (calling("y = f.Open(x)", OPEN, LEAK), leaky(0.5)),
    "a tensor by default": (calling("y = f.Scale(x)", SCALE), 3 * X),
    "inputs and outputs left out": (
        calling("z = Constant <value_float = 0.0> () y = f.Limit(x, z)", CLIP),
        np.maximum(X, 0),
    ),
    "an input returned": (calling("t = f.Same(x) y = Neg(t)", (18, "Same (a) => (a) {}")), -X),
    "an older opset": (calling("y = f.Leak(x)", (17, LEAK[1])), leaky(0.5)),
    "a newer opset": (calling("y = f.Leak(x)", LEAK, opset=13), leaky(0.5)),
    "softmax as it was": (
        calling("y = f.Soft(x)", (11, "Soft (a) => (b) { b = Softmax(a) }")),
        np.exp(X) / np.exp(X).sum(),
    ),
    "clip as it was": (
        calling("y = f.Cut(x)", (10, "Cut (a) => (b) { b = Clip <min = -1.0> (a) }")),
        np.maximum(X, -1),
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_local_function_means_its_nodes(name):
    assert_means(CALLS[name][0], X, CALLS[name][1])


def test_overloads_of_a_function_are_told_apart():
    model = calling("y = f.F(x)", *[(18, f"F (a) => (b) {{ b = {k}(a) }}") for k in ("Neg", "Abs")])
    model.functions[0].overload = model.graph.node[0].overload = "first"
    assert_means(model, X, -X)


def test_a_model_may_leave_the_standard_opset_to_its_functions():
    model = calling("y = f.Leak(x)", LEAK)
    del model.opset_import[0]
    assert_means(model, X, leaky(0.5))


def test_a_function_that_calls_itself_is_refused():
    with pytest.raises(HptqError, match="limit"):
        read_model(calling("y = f.F(x)", (18, "F (a) => (b) { b = f.F(a) }")))


def test_a_model_is_cut_inside_a_function_where_the_refusal_says():
    body = """F (a) => (b) {
        one = Constant <value = float[1, 1] {1}> () last = Constant <value = int64[1] {-1}> ()
        column = Unsqueeze(a, last) product = MatMul(column, one) same = Squeeze(product, last)
        t = f.Leak(same) b = Hardmax(t)
    }"""
    model = calling("y = f.F(x)", (18, body), LEAK)
    with pytest.raises(HptqError, match="--outputs") as refusal:
        read_model(model)
    assert_means(model, X, leaky(0.5), outputs=str(refusal.value).split()[-1:])


def test_a_cut_leaves_out_what_onnxruntime_does_not_know():
    model = calling("t = f.Leak(x) y = f.Unknown(t)", LEAK)
    assert_means(model, X, leaky(0.5), outputs=["t"], witness="onnxruntime")


@pytest.mark.parametrize("place", ["node", "default"])
def test_external_data_in_a_function_is_read_from_the_folder_alone(place, tmp_path):
    body = "Scale (a) => (b) { c = Constant <value = float {3}> () b = Mul(a, c) }"
    model = calling("y = f.Scale(x)", SCALE if place == "default" else (18, body))
    function, path = model.functions[0], tmp_path / "inside" / "model.onnx"
    tensor = (function.attribute_proto or function.node[0].attribute)[0].t
    tensor.CopyFrom(TensorProto(data_type=TensorProto.FLOAT, data_location=TensorProto.EXTERNAL))
    path.parent.mkdir()
    for folder in (tmp_path, path.parent):
        (folder / "data").write_bytes(np.float32(5).tobytes())
    entry = tensor.external_data.add(key="location", value="data")
    path.write_bytes(model.SerializeToString())
    assert_means(path, X, 5 * X)
    entry.value = "../data"
    path.write_bytes(model.SerializeToString())
    with pytest.raises(HptqError, match="outside the model's folder"):
        read_model(path)


def with_sparse(values, indices, as_node=False, dims=(2, 3), dtype=np.float32):
    parts = numpy_helper.from_array(np.array(values, dtype), "w"), np.array(indices, np.int64)
    sparse = helper.make_sparse_tensor(parts[0], numpy_helper.from_array(parts[1]), dims)
    model = calling("y = MatMul(x, w)")
    model.graph.input[0].type.tensor_type.elem_type = parts[0].data_type
    if as_node:
        model.graph.node.insert(0, helper.make_node("Constant", [], ["w"], sparse_value=sparse))
    else:
        model.graph.sparse_initializer.append(sparse)
    return model


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("as_node", [False, True])
@pytest.mark.parametrize("indices", [[1, 3, 5], [[0, 1], [1, 0], [1, 2]]])
def test_sparse_weights_are_zero_elsewhere(indices, as_node, dtype):
    model = with_sparse([2, 3, 4], indices, as_node, dtype=dtype)
    assert_means(model, X, X @ [[0, 2, 0], [3, 0, 4]])


def test_sparse_weights_may_have_no_values():
    assert_means(with_sparse([], []), X, np.zeros((1, 2, 3)))


@pytest.mark.parametrize("indices", [[1, 6], [-1, 2], [2, 2], [1], [[0, 3], [1, 0]], [[0], [1]]])
def test_sparse_weights_with_wrong_indices_are_refused(indices):
    with pytest.raises(HptqError, match="sparse weights 'w' are damaged"):
        read_model(with_sparse([2, 3], indices))


def test_sparse_weights_count_in_full():
    with pytest.raises(HptqError, match="weights; the limit"):
        read_model(with_sparse([2], [0], dims=(2**20, 2**20)))


def windows(size, stride, dilation, before, count):
    """For each output, the places of its taps."""
    return np.add.outer(np.arange(count) * stride - before, np.arange(size) * dilation)


def slid(kind, x, taps, weight=None, counted=None):
    inside = (taps >= 0) & (taps < len(x))
    values = np.where(inside, x[taps.clip(0, len(x) - 1)], -np.inf if kind == "MaxPool" else 0)
    if kind == "AveragePool":
        return values.sum(axis=1) / (inside if counted is None else counted).sum(axis=1)
    return values.max(axis=1) if kind == "MaxPool" else values @ weight


GEOMETRIES = list(itertools.product((7, 8), (1, 2, 3), (1, 2, 4), (1, 2, 3)))


@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Conv", {}),
        ("MaxPool", {}),
        ("MaxPool", {"ceil_mode": 1}),
        ("AveragePool", {}),
        ("AveragePool", {"count_include_pad": 1}),
    ],
)
def test_same_padding_gives_a_window_a_stride(kind, options, mode):
    for length, size, stride, dilation in GEOMETRIES:
        net, count = Network(), -(-length // stride)
        total = max((count - 1) * stride + (size - 1) * dilation + 1 - length, 0)
        before = total // 2 if mode == "SAME_UPPER" else total - total // 2
        taps, weight = windows(size, stride, dilation, before, count), net.normal(size)
        operands = [net.input(1, 1, 1, length), *[weight.reshape(1, 1, 1, -1)] * (kind == "Conv")]
        shape = {} if kind == "Conv" else {"kernel_shape": [1, size]}
        geometry = {"strides": [1, stride], "dilations": [1, dilation], **shape}
        net.add(kind, *operands, auto_pad=mode, **geometry, **options)
        counted = np.ones_like(taps) if options.get("count_include_pad") else None
        expected = slid(kind, net.sample["x"].ravel(), taps, weight, counted)
        assert_means(net.model(), net.sample["x"], expected.reshape(1, 1, 1, -1))


@pytest.mark.parametrize("extra", [0, 1])
@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER"])
def test_same_padding_makes_a_transposed_convolution_a_stride_longer(mode, extra):
    for length, size, stride, dilation in GEOMETRIES:
        total = (size - 1) * dilation + 1 + extra - stride
        if total < 0 or extra >= stride:
            continue
        net = Network()
        weight, geometry = net.normal(size), {"strides": [stride], "dilations": [dilation]}
        operands = net.input(1, 1, length), weight.reshape(1, 1, -1)
        net.add("ConvTranspose", *operands, auto_pad=mode, output_padding=[extra], **geometry)
        full, x = np.zeros(length * stride + total), net.sample["x"]
        np.add.at(full, windows(size, stride, dilation, 0, length), np.outer(x, weight))
        before = total // 2 if mode == "SAME_UPPER" else total - total // 2
        assert_means(net.model(), x, full[None, None, before : before + length * stride])


@pytest.mark.parametrize("opset", [11, 19])
@pytest.mark.parametrize(("length", "count"), [(4, 3), (5, 3), (6, 4)])
def test_the_overhang_of_a_last_window_is_not_counted(opset, length, count):
    net, taps = Network(opset), windows(3, 2, 1, 1, count)
    options = {"pads": [1, 1], "strides": [2], "ceil_mode": 1, "count_include_pad": 1}
    net.add("AveragePool", net.input(1, 1, length), kernel_shape=[3], **options)
    expected = slid("AveragePool", net.sample["x"].ravel(), taps, counted=taps <= length)
    assert_means(net.model(), net.sample["x"], expected[None, None])


@pytest.mark.parametrize("kind", ["MaxPool", "AveragePool"])
def test_a_dilated_pool_may_be_padded_by_more_than_its_kernel(kind):
    net = Network()
    net.add(kind, net.input(1, 1, 9), kernel_shape=[2], dilations=[4], pads=[2, 2])
    expected = slid(kind, net.sample["x"].ravel(), windows(2, 1, 4, 2, 9))
    assert_means(net.model(), net.sample["x"], expected[None, None])


@pytest.mark.parametrize("opset", range(24, onnx.defs.onnx_opset_version() + 1))
def test_swish_runs_in_every_opset(opset):
    model = calling("t = Swish <alpha = 0.5> (x) y = Transpose <perm = [0, 2, 1]> (t)", opset=opset)
    assert_means(model, X, (X / (1 + np.exp(-X / 2))).mT)


@pytest.mark.parametrize("kind", [TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE])
def test_other_floats_run_in_float32(kind):
    net, weight = Network(22), np.float32([[[1.5], [-2]]])
    net.add("Conv", net.add("Cast", net.input(1, 2, 2), to=kind), "w")
    stored = weight.astype(helper.tensor_dtype_to_np_dtype(kind))
    net.constants.append(numpy_helper.from_array(stored, "w"))
    x = net.sample["x"]
    assert_means(net.model(), x, weight.mT @ x)
    if kind != TensorProto.DOUBLE:
        assert read_model(net.model()).witness == "onnxruntime (node by node in float32)"


def test_the_witness_names_the_reference_evaluator():
    body = "c = Constant <value = int16[2] {1, 2}> () d = Max(c, c) e = Cast <to = 1> (d)"
    name = "onnxruntime (node by node, with ONNX's reference evaluator for Max)"
    assert_means(calling(f"{body} y = Mul(x, e)"), X, X * [1, 2], witness=name)


@pytest.mark.needs("cc")
@pytest.mark.parametrize("name", ["a default", "an older opset"])
def test_a_fault_in_preparing_is_seen(name, monkeypatch, tmp_path):
    def forgetful(*arguments, prepare=onnx_model.prepare):
        prepared = prepare(*arguments)
        del prepared.graph.node[0].attribute[:]
        return prepared

    model, samples = CALLS[name][0], Network().normal(64, 2, 2)
    monkeypatch.setattr(onnx_model, "prepare", forgetful)
    with pytest.raises(HptqError, match="differs from that of onnxruntime"):
        api.optimize(model, samples)
    wrong = calling("y = LeakyRelu(x)")
    package = api.compile(wrong, samples, target="c", output=tmp_path / "package")
    assert api.evaluate(package, model, samples).sqnr_db["y"] < 15
