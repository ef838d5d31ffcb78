import os
import shlex
import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx import TensorProto

from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import read_model
from hptq_tvm.testing import float_outputs
from tests.frontend.network import Network


def refusal(model, **options):
    with pytest.raises(HptqError) as caught:
        read_model(model, **options)
    return str(caught.value)


def detector(**options):
    net = Network()
    x = net.conv(net.input(1, 3, 4, 4, **options), 4)
    boxes = net("Reshape", x, [1, -1, 4], name="the boxes")
    scores = net("Reshape", net("Sigmoid", net.conv(x, 1)), [1, 1, -1], name="scores")
    kept = net.add("NonMaxSuppression", boxes, scores, [5], name="nms")
    ranked = net.add(
        "TopK", net.add("Gather", scores, kept, name="pick"), [1], name="top", outputs=2
    )
    return net.model(ranked[0], net.conv(x, 2, name="mask"))


@pytest.mark.parametrize("declared", [None, ["N", 3, 4, 4], [1, 3, "h", "w"]])
def test_one_message_lists_every_node_and_a_cut_that_works(declared):
    model = detector(declared=declared)
    message = refusal(model)
    for node in ("NonMaxSuppression 'nms_node'", "TopK 'top_node'"):
        assert node in message
    cut = shlex.split(message.split("--outputs")[1])
    assert cut == ["the boxes", "scores", "mask"]
    graph = read_model(model, cut).to_graph({"x": (1, 3, 4, 4)})
    assert [port.name for port in graph.outputs] == cut


def test_nodes_behind_a_refused_one_are_checked_too():
    net = Network()
    x = net("LRN", net.conv(net.input(1, 3, 4, 4), 4), size=3)
    net("Floor", net("Resize", x, "", [1.0, 1, 2, 2], mode="cubic"))
    message = refusal(net.model())
    assert "3 nodes" in message and "cubic" in message and "Floor" in message


def test_a_node_that_no_output_needs_is_not_refused():
    net = Network()
    y = net("Relu", net.input(1, 4))
    net("NonZero", y)
    assert len(net.imported(y).nodes) == 1


def test_a_branch_on_values_is_refused_and_what_it_reads_is_the_cut():
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["": 18]>
        main (float[3, 3] x) => (float[3, 3] y) {
            r = MatMul(x, x)
            top = ReduceMax<keepdims = 0>(x)
            yes = Cast<to = 9>(top)
            y = If(yes) <then_branch = a () => (float[3] p) { p = Neg(r) },
                         else_branch = b () => (float[3] q) { q = Abs(r) }>
        }
    """)
    message = refusal(model)
    assert "If 'y': its condition depends" in message and message.endswith("--outputs r")


def test_a_refusal_at_the_input_offers_no_cut():
    net = Network()
    net("Floor", net.input(1, 4))
    assert "--outputs cannot help" in refusal(net.model())


def test_a_cut_leaves_out_what_holds_no_work():
    net = Network()
    x = net.input(1, 3, 4, 4)
    idle, worked = net("Floor", net("Relu", x)), net("Floor", net.conv(x, 2, name="features"))
    assert "--outputs cannot help" in refusal(net.model(idle))
    assert refusal(net.model(idle, worked)).endswith("--outputs features")


@pytest.mark.parametrize("kind", ["Div", "Mod"])
def test_of_integers_only_an_index_is_divided(kind):
    net = Network()
    best = net("ArgMax", net.input(20, 9), axis=1)
    result, x = net(kind, best, np.int64(4)), net.values["x"]
    graph = read_model(net.model()).to_graph({"x": x.shape})
    np.testing.assert_array_equal(float_outputs(graph, {"x": x})[result], net.values[result])
    net(kind, net("Sub", best, np.int64(5)), np.int64(3))
    assert f"{kind} '{kind.lower()}3_node': of integers, only an index" in refusal(net.model())


def test_a_misspelled_output_gets_a_suggestion():
    assert "Did you mean 'scores'" in refusal(detector(), outputs=["score"])


@pytest.mark.parametrize(
    ("kind", "operands", "attributes", "words"),
    [
        ("Conv", [np.ones((2, 5, 1, 1))], {}, "3 channels, but its weight is for 5"),
        ("Conv", [np.ones((2, 3, 9, 9))], {}, "window is larger"),
        ("Conv", [np.ones((2, 3, 1, 1))], {"strides": [0, 1]}, "must be positive"),
        ("Reshape", [[7, 7]], {}, "does not fit its inputs of shape [1, 3, 4, 4]"),
        ("Softmax", [], {"axis": 4}, "axis 4 is outside"),
        ("Div", [0.0], {}, "infinite"),
        ("BatchNormalization", -np.ones((4, 3)), {}, "NaN"),
        ("Cast", [], {"to": TensorProto.INT8}, "float type"),
        ("StatelessRandomUniformV2", [], {}, "training-only layers"),
        ("Fancy", [], {"domain": "com.example"}, "'com.example'"),
        ("Tile", [[1, 1, 10**6, 10**6]], {}, "limit"),
        ("Expand", [[10**12, 3, 4, 4]], {}, "limit"),
        ("Pad", [[0, 0, 0, 0, 0, 0, 10**6, 10**6]], {}, "limit"),
        ("Resize", ["", [1.0, 1, 1e6, 1e6]], {}, "limit"),
        ("ConvTranspose", [np.ones((3, 1, 1, 1))], {"strides": [10**6, 1]}, "limit"),
    ],
)
def test_a_bad_node_is_named_with_its_fault(kind, operands, attributes, words):
    net = Network()
    net.add(kind, net.input(1, 3, 4, 4), *operands, name="bad", **attributes)
    message = refusal(net.model())
    assert f"{kind} 'bad_node'" in message and words in message


def test_a_huge_constant_is_refused_before_it_is_made():
    net = Network()
    net.add("Add", net.input(1), net.add("ConstantOfShape", [10**6, 10**6], name="huge"))
    assert "ConstantOfShape 'huge_node': a tensor of shape [1000000, 1000000]" in refusal(
        net.model()
    )


CAPPED = """
import resource, sys
from hptq_tvm.frontend import read_model
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
read_model(sys.argv[1])
"""


def test_tensors_past_the_limit_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    net = Network()
    x = net.input(1, 1, 1, 2**14)
    outputs = [
        net.add("Add", x, net.add("Transpose", x)),
        net.add("Tile", x, [1, 1, 2**14, 1]),
        net.add("Resize", x, "", "", [1, 1, 2**14, 2**14]),
        net.add("Add", x, net.add("Range", 0.0, 1e9, 1.0)),
    ]
    onnx.save(net.model(*outputs), tmp_path / "model.onnx")
    command = [sys.executable, "-c", CAPPED, tmp_path / "model.onnx"]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    message = subprocess.run(command, capture_output=True, text=True, env=environment).stderr
    assert "4 nodes cannot be compiled" in message
    assert message.count("passes the limit") == 4


def test_a_huge_input_is_refused():
    net = Network()
    net.add("Relu", net.input(1, declared=[1, 3, 10**6, 10**6]))
    assert "input 'x'" in refusal(net.model())


def test_too_many_nodes_are_refused():
    net = Network()
    net.add("Relu", net.input(1))
    net.nodes *= 50_001
    assert "limit of 50,000" in refusal(net.model())


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_weights_that_are_not_finite_are_named(value):
    net = Network()
    net.add("MatMul", net.input(1, 2), [[1.0], [value]])
    assert "weights 'c0' hold NaN or infinity" in refusal(net.model())


def test_broken_wiring_is_named():
    net = Network()
    net.add("Add", net.input(1), "later", name="early")
    assert "nothing writes the tensor 'later'" in refusal(net.model())
    net.add("Relu", "early", name="later")
    assert "cycle" in refusal(net.model())


def test_an_opset_out_of_range_is_named():
    net = Network(opset=6)
    net.add("Add", net.input(1), "x")
    assert "opset 6" in refusal(net.model())
