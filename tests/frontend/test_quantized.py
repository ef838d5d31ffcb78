"""Quantized ONNX, as onnxruntime's tools and quantization-aware training write it."""

import logging

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import numpy_helper
from onnxruntime import quantization

from hptq_tvm import api, ir
from hptq_tvm.calibration import sqnr
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import read_model
from hptq_tvm.frontend.quantized.saturation import without_saturation

pytestmark = pytest.mark.needs("cc")

PICTURES = """
<ir_version: 9, opset_import: ["" : 17]>
net (float[1, 3, 8, 8] x) => (float[1, 4] y) {
    a = Conv<pads = [1, 1, 1, 1]>(x, w8x3x3x3, b8)
    b = Relu(a)
    c = Conv(b, w8x8x1x1)
    d = Sigmoid(c)
    e = Mul(b, d)
    f = Add(e, c)
    g = LeakyRelu(f)
    h = MaxPool<kernel_shape = [2, 2], strides = [2, 2]>(g)
    i = AveragePool<kernel_shape = [2, 2], strides = [2, 2]>(b)
    j = Concat<axis = 1>(h, i)
    widths = Constant<value = int64[8] {0, 0, 1, 0, 0, 0, 0, 1}>()
    k = Pad(j, widths)
    l = GlobalAveragePool(k)
    m = Flatten(l)
    n = MatMul(m, w16x6)
    o = Gemm<transB = 1>(n, w4x6, b4)
    y = Softmax(o)
}
"""
WORDS = """
<ir_version: 9, opset_import: ["" : 17]>
net (int64[6, 1] x) => (float[1, 1, 4] y) {
    a = Gather(w20x8, x)
    all, b = LSTM<hidden_size = 5>(a, w1x20x8, w1x20x5)
    c = MatMul(b, w5x4)
    y = Add(c, b4)
}
"""


def with_weights(text):
    """A tensor such as `w4x6` is random, and has that shape."""
    model, rng = onnx.parser.parse_model(text), np.random.default_rng(0)
    for name in sorted({x for node in model.graph.node for x in node.input if x[1:2].isdigit()}):
        shape = tuple(map(int, name[1:].split("x")))
        values = rng.normal(0, 1.5 / np.sqrt(np.prod(shape[1:] or 20)), shape)
        model.graph.initializer.append(numpy_helper.from_array(values.astype(np.float32), name))
    return model


def pictures(count, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(count, 3, 8, 8)) + rng.normal(size=(count, 3, 1, 1))).astype("f4")


def outputs(model, samples):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    shape = session.get_inputs()[0].shape
    return [session.run(None, {"x": x.reshape(shape)})[0] for x in samples]


class Reader(quantization.CalibrationDataReader):
    def __init__(self):
        self.rest = iter(pictures(100))

    def get_next(self):
        return next(({"x": x[None]} for x in self.rest), None)


@pytest.fixture(autouse=True)
def quiet():
    logging.disable(logging.WARNING)
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("has_samples", [True, False])
@pytest.mark.parametrize(
    ("form", "kind", "by_channel"),
    [("QDQ", "QInt8", True), ("QOperator", "QUInt8", True), ("QOperator", "QUInt8", False)],
)
def test_static_quantization_compiles(form, kind, by_channel, has_samples, tmp_path):
    floats, path = with_weights(PICTURES), tmp_path / "model.onnx"
    quantization.quantize_static(
        floats, path, Reader(), quantization.QuantFormat[form], per_channel=by_channel,
        activation_type=quantization.QuantType[kind],
    )  # fmt: skip
    package = api.compile(path, pictures(100) if has_samples else None, output=tmp_path / "out")
    new = pictures(60, 1)
    assert package.graph.inputs[0].codes.dtype == kind[1:].lower() and not any(
        "compared" in x for x in package.graph.notes
    )
    assert sqnr(outputs(with_weights(PICTURES), new), api.run(package, new).outputs["y"]) > 24


@pytest.mark.parametrize("text", [PICTURES, WORDS])
def test_dynamic_quantization_compiles_to_the_layers_of_the_float_model(text, tmp_path):
    samples = (
        pictures(200) if text is PICTURES else np.random.default_rng(0).integers(0, 20, (200, 6, 1))
    )
    quantization.quantize_dynamic(with_weights(text), path := tmp_path / "model.onnx")
    package = api.compile(path, samples, output=tmp_path / "out")
    plain = api.optimize(with_weights(text), samples, options=api.Options(preset="best"))
    assert package.graph.macs() == plain.macs() and not any(
        "compared" in x for x in package.graph.notes
    )
    assert sqnr(outputs(with_weights(text), samples), api.run(package, samples).outputs["y"]) > 27


def test_a_table_of_codes_is_looked_up_as_real_values():
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["" : 17]>
        net (int64[1] x) => (float[1, 2] y)
        <uint8[2, 2] table = {199, 200, 203, 201}, float s = {0.5}, uint8 z = {200}> {
            row = Gather(table, x)
            y = DequantizeLinear(row, s, z)
        }""")
    (layer,) = api.optimize(model).nodes
    assert layer.table.tolist() == [[-0.5, 0], [1.5, 0.5]]


def trained(scales, given="int8"):
    """Integers in and out, and two layers. The scales are those of x, w, h, v and y."""
    model = onnx.parser.parse_model(f"""
        <ir_version: 9, opset_import: ["" : 17]>
        net ({given}[1, 3, 8, 8] x) => (int8[1, 4, 4, 4] y)
        <{given} zx = {{0}}, int8 z = {{0}}, uint8 u = {{0}},
         {", ".join(f"float s{n} = {{{x}}}" for n, x in zip("xwhvy", scales, strict=True))}> {{
            a = DequantizeLinear(x, sx, zx)
            b = DequantizeLinear(w, sw, z)
            c = Conv(a, b)
            h = QuantizeLinear(c, sh, u)
            d = DequantizeLinear(h, sh, u)
            e = DequantizeLinear(v, sv, z)
            f = Conv(d, e)
            y = QuantizeLinear(f, sy, z)
        }}""")
    rng = np.random.default_rng(0)
    codes = {"w": rng.integers(-128, 128, (6, 3, 3, 3)), "v": rng.integers(-128, 128, (4, 6, 3, 3))}
    model.graph.initializer.extend(
        numpy_helper.from_array(x.astype(np.int8), n) for n, x in codes.items()
    )
    return model, [x.transpose(0, 2, 3, 1) for x in codes.values()]


def test_a_model_trained_on_powers_of_two_keeps_its_grids_and_its_codes(tmp_path):
    model, codes = trained([2**-5, 2**-9, 2**-6, 2**-9, 2**-5])
    package = api.compile(model, pictures(64), output=tmp_path / "out")
    for layer, own in zip(package.graph.of_type(ir.IntConv), codes, strict=True):
        np.testing.assert_array_equal(layer.weight, own)
    given = np.rint(pictures(20, 1) * 32).clip(-128, 127).astype(np.int8)
    errors = api.run(package, given / 32).outputs["y"] * 32 - outputs(model, given)
    assert np.abs(errors).max() <= 1 and np.mean(errors != 0) < 0.01  # Halves go to even there.


def test_weights_keep_their_codes_where_their_scale_can_move_into_the_output():
    model, codes = trained(
        [0.03, 0.0021, 0.0158, 0.0019, 0.027]
    )  # 0.03 * 0.0021 / 0.0158 = 1 / 251
    graph = api.optimize(model, options=api.Options(preset="best"))
    np.testing.assert_array_equal(graph.of_type(ir.IntConv)[0].weight, codes[0])


def test_integer_ports_take_and_give_real_values():
    model, _ = trained([0.03, 0.0021, 0.017, 0.0019, 0.027], "uint8")
    source, codes = (
        read_model(model),
        np.random.default_rng(0).integers(0, 99, (1, 3, 8, 8), np.uint8),
    )
    assert not source.integer_types
    np.testing.assert_allclose(
        source.run({"x": codes * 0.03})["y"], outputs(model, [codes])[0] * 0.027, 1e-6
    )


def test_the_witness_does_not_saturate_on_any_cpu():
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["" : 17]>
        net (uint8[1, 4] x) => (int32[1, 1] y)
        <int8[4, 1] w = {127, 127, 127, 127}, uint8 zx = {0}, int8 zw = {0}> {
            y = MatMulInteger(x, w, zx, zw)
        }""")
    changed = without_saturation(model)
    assert outputs(changed, [np.full(4, 255, np.uint8)])[0].item() == 4 * 255 * 127
    assert list(changed.graph.node[0].input) == ["x", "w/uint8", "zx", "zw/uint8"]


@pytest.mark.parametrize(
    ("scale", "words"),
    [("float[3] s = {1, 2, 3}", "several scales"), ("float s = {0}", "no positive number")],
)
def test_a_rounding_that_no_grid_has_is_refused(scale, words):
    model = onnx.parser.parse_model(f"""
        <ir_version: 9, opset_import: ["" : 17]>
        net (float[1, 3] x) => (float[1, 3] y) <{scale}> {{
            [rounding] q = QuantizeLinear(x, s)
            y = DequantizeLinear(q, s)
        }}""")
    with pytest.raises(HptqError, match=f"QuantizeLinear 'rounding'.*{words}"):
        read_model(model)


def test_a_packages_own_export_compiles_again(tmp_path):
    first = api.compile(with_weights(PICTURES), pictures(100), output=tmp_path / "first")
    api.export(first, tmp_path / "exported.onnx")
    second = api.compile(tmp_path / "exported.onnx", pictures(100), output=tmp_path / "second")
    assert sqnr(*(api.run(x, pictures(40, 1)).outputs["y"] for x in (first, second))) > 25
