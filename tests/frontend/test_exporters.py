"""Models as old opsets and careless exporters write them."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import check_import, read_model
from hptq_tvm.testing import float_outputs
from tests.frontend.network import Network

OLD_FORMS = {
    "softmax flattens": (11, lambda n, x: n("Softmax", x, axis=2)),
    "softmax from axis 1": (9, lambda n, x: n("LogSoftmax", x)),
    "clip": (7, lambda n, x: n("Clip", x, min=-0.5)),
    "slice": (9, lambda n, x: n("Slice", x, starts=[1, -3], ends=[9, -1], axes=[1, 3])),
    "pad": (10, lambda n, x: n("Pad", x, pads=[0, 1, 2, 0, 0, 0, -1, 1], value=1.5)),
    "split": (11, lambda n, x: n("Split", x, split=[1, 3], axis=1, outputs=2)),
    "squeeze": (11, lambda n, x: n("Unsqueeze", n("Squeeze", x, axes=[0]), axes=[1, -1])),
    "reduce": (13, lambda n, x: n("ReduceMean", x, axes=[1, -1], keepdims=0)),
    "upsample 7": (7, lambda n, x: n("Upsample", x, scales=[1.0, 1.0, 2.0, 1.5])),
    "upsample 9": (9, lambda n, x: n("Upsample", x, [1.0, 1.0, 2.0, 3.0], mode="linear")),
    "resize 10": (10, lambda n, x: n("Resize", x, [1.0, 1.0, 0.7, 1.7])),
    "resize 11": (
        11,
        lambda n, x: n(
            *("Resize", x, np.zeros(0), np.zeros(0), [1, 4, 7, 9]),
            coordinate_transformation_mode="tf_half_pixel_for_nn",
        ),
    ),
    "channels-last resize": (13, lambda n, x: n("Resize", x, "", [1.0, 2, 2, 1], mode="linear")),
    "norm by element": (
        7,
        lambda n, x: n("BatchNormalization", x, *np.abs(n.normal(4, 4, 5, 6)), spatial=0),
    ),
    "unread mask": (10, lambda n, x: n("Relu", n("Dropout", x, outputs=2)[0])),
}


@pytest.mark.parametrize("name", OLD_FORMS)
def test_an_old_form_means_what_onnxruntime_makes_of_it(name):
    opset, build = OLD_FORMS[name]
    net = Network(opset)
    build(net, net.input(1, 4, 5, 6))
    assert net.imported().nodes


def small_network(**options):
    net = Network()
    return net, net("Relu", net.conv(net.input(1, 3, 5, 6, **options), 4))


def assert_gives(model, sample, name, expected, tolerance=1e-5):
    model = read_model(model)
    found = float_outputs(model.to_graph({n: v.shape for n, v in sample.items()}), sample)
    check_import(model, sample, found)
    np.testing.assert_allclose(found[name], expected, atol=tolerance)


def test_shape_arithmetic_is_folded_once_the_samples_settle_the_shape():
    net, y = small_network(declared=["N", 3, -1, None])
    half = net("Div", net("Gather", net("Shape", y), [3]), [2])
    z = net("Reshape", y, net("Concat", [-1], half, axis=0))
    assert read_model(net.model()).inputs == {"x": (None, 3, None, None)}
    assert_gives(net.model(), net.sample, z, net.values[y].reshape(-1, 3))


def test_a_shape_that_is_unsettled_or_contradicts_the_model_is_named():
    model = read_model(small_network(declared=[1, 3, "h", "w"])[0].model())
    with pytest.raises(HptqError, match=r"\[1,3,\?,\?\].*--input-shapes"):
        model.to_graph()
    with pytest.raises(HptqError, match=r"not \[1, 4, 5, 6\]"):
        model.to_graph({"x": (1, 4, 5, 6)})


def test_stale_shapes_and_nodes_out_of_order_do_no_harm():
    net, y = small_network()
    net.nodes.reverse()
    model = net.model(y)
    model.graph.value_info.append(helper.make_tensor_value_info("conv0", 1, [7, 7]))
    model.graph.output[0].CopyFrom(helper.make_tensor_value_info(y, 1, [2]))
    assert_gives(model, net.sample, y, net.values[y])


def test_a_pool_whose_size_onnx_infers_wrongly_still_runs():
    net = Network(opset=13)
    window = {"kernel_shape": [2], "strides": [2], "pads": [1, 1], "ceil_mode": 1}
    y = net("MatMul", net("MaxPool", net.input(1, 2, 5), **window), net.normal(3, 2))
    assert_gives(net.model(), net.sample, y, net.values[y])


def test_a_float16_model_is_computed_in_float32():
    net, y = small_network()
    net.constants = [
        numpy_helper.from_array(net.values[c.name].astype(np.float16), c.name)
        for c in net.constants
    ]
    net.inputs[0].type.tensor_type.elem_type = TensorProto.FLOAT16
    z = net.add("Cast", y, to=TensorProto.FLOAT16)
    assert read_model(net.model()).run(net.sample)[z].dtype == np.float32
    assert_gives(net.model(), net.sample, z, net.values[y], tolerance=5e-3)


def test_integer_pixels_that_are_cast_at_once_are_an_input_like_any_other():
    net = Network()
    x = net("Transpose", net.input(1, 5, 6, 3), perm=[0, 3, 1, 2])
    y = net.conv(net("Cast", x, to=TensorProto.FLOAT), 4)
    net.inputs[0].type.tensor_type.elem_type = TensorProto.UINT8
    assert_gives(net.model(), net.sample, y, net.values[y])


def test_local_functions_are_inlined():
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["": 18, "mine": 1]>
        main (float[1, 3] x) => (float[1, 3] y) { y = mine.Twice(x) }
        <domain: "mine", opset_import: ["": 18]>
        Twice (a) => (b) { b = Add(a, a) }
    """)
    assert_gives(model, {"x": np.float32([[1, 2, 3]])}, "y", [[2, 4, 6]])


def test_nodes_without_names_or_with_one_name_get_distinct_ones():
    net = Network()
    net.conv(net.conv(net.conv(net.input(1, 2, 3, 3), 2), 2), 2)
    for node, name in zip(net.nodes, ("", "same", "same"), strict=True):
        node.name = name
    names = [node.name for node in net.imported().nodes]
    assert names[:2] == ["conv0", "same"]
    assert len(set(names)) == len(names)


def test_the_callers_model_is_left_as_it_was():
    model = small_network(declared=["N", 3, 5, 6])[0].model()
    before = model.SerializeToString()
    read_model(model, ["conv0"]).to_graph()
    assert model.SerializeToString() == before
