"""Every built-in operator passes the conformance kit, and the kit catches what is false."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest

from hptq_tvm import ir, plugins
from hptq_tvm.operators.masking import Mask
from hptq_tvm.testing import Builder, assert_conforms, integer
from tests.calibration.nodes import CASES

pytestmark = pytest.mark.needs("cc")


def convolutions(b, x):
    leaky = b.conv(x, 6, size=3, groups=2, activation="prelu", pad_value=np.full(4, 0.5))
    b.conv(b.depthwise(leaky, activation="relu6"), 6, residual=leaky, activation="swish")
    b.conv(x, 5, size=3, stride=2)


def arithmetic(b, x):
    gate = b.input(1, 1, 4)
    for kind in ("add", "sub", "mul", "min", "max"):
        b.binary(kind, x, gate)
    b.binary("mul", b.input(6, 5, 1), x, activation="relu")


def pools(b, x):
    b.pool("max", x, 3, 2), b.pool("max", x, 2, activation="relu")
    b.pool("mean", x, 3), b.pool("mean", x)


def moves(b, x):
    b.concat(x, b.input(6, 5, 2))
    piece = replace(b._nodes[0].pieces[0], extents=(40,), source_offset=20)
    piece = replace(piece, source_strides=(1,), strides=(1,))
    b.node(ir.Move, (x,), (2, 5, 4), pieces=(piece,))
    b.node(ir.Move, (x,), (3, 5, 4), pieces=(piece,), fill=np.full(4, 0.25, np.float32))


def masks(b, x):
    """Fields and inputs for a causal mask, for one with two levels, and for one with a gate."""
    causal = Mask(depth=np.triu(np.ones((1, 5, 4), np.uint8), 1), levels=(1e9,))
    depth = b.rng.integers(0, 3, (6, 1, 4)).astype(np.uint8)
    depth[2] = 1
    scattered = Mask(depth=depth, levels=(1e9, 2e9), blur=64.0)
    gate = b.input(1, 5, 1), b.input(6, 1, 4)
    gated = replace(causal, gate_depth=1, blur=64.0)
    return [(causal, ()), (scattered, ()), (gated, gate[:1]), (gated, gate[1:])]


def masked(kind, *variants):
    def add(b, x):
        others = (b.input(1, 1, 4),) if kind is ir.Substitute else ()
        for (mask, gate), fields in zip(masks(b, x), cycle(variants or [{}])):
            b.node(kind, (x, *others, *gate), mask=mask, **fields)

    return add


def gain(b, channels=4):
    scale, bias = b.rng.normal(size=(2, channels)).astype(np.float32)
    return {"scale": scale, "bias": bias}


def norms(b, x):
    b.node(ir.Norm, (x,), epsilon=1e-5, **gain(b))
    b.node(ir.Norm, (x,), centred=False, margin=0.25, activation="swish", **gain(b))
    b.node(ir.Norm, (x,), groups=2, pixels=30, floor=1.0, activation="relu", **gain(b))
    b.node(ir.Norm, (x,), groups=4, pixels=5, **gain(b))


def magnitudes(b, x):
    b.node(ir.Magnitude, (x, b.input(6, 5, 4)), **gain(b))
    b.node(ir.Magnitude, (x,), window=ir.Window(size=(2, 5), strides=(2, 1)), **gain(b))


def products(b, x):
    heads = ir.Matrices(rows=5, columns=2, heads=2)
    keys = ir.Matrices(rows=2, columns=5, heads=2, flipped=True)
    scores = b.node(ir.MatMul, (x, b.input(6, 5, 4)), left=heads, right=keys)
    square = ir.Matrices(rows=5, columns=5)
    b.node(ir.MatMul, (scores, x), left=square, right=heads, heads=2, activation="relu")
    b.node(ir.MatMul, (x, x), left=keys, right=heads)


def attention(b, x):
    heads = ir.Matrices(rows=5, columns=2, heads=2)
    keys = ir.Matrices(rows=2, columns=5, heads=2, flipped=True)
    inputs = x, b.input(6, 5, 4), b.input(6, 5, 4)
    fields = {"values": heads, "queries": heads, "keys": keys, "heads": 2}
    causal = Mask(depth=np.triu(np.ones((1, 5, 5), np.uint8), 1), levels=(1e9,))
    bias = b.rng.normal(size=(2, 5, 5)).astype(np.float32)
    b.node(ir.Attention, inputs, scale=0.7, **fields)
    b.node(ir.Attention, inputs, mask=causal, bias=bias, **fields)
    gated = replace(causal, gate_depth=1, blur=64.0)
    b.node(ir.Attention, (*inputs, b.input(1, 1, 5)), mask=gated, **fields)


def divisions(b, x):
    for shape in ((6, 5, 4), (6, 5, 1), (1, 1, 4)):
        b.node(ir.Divide, (x, b.map(b.input(*shape), "sigmoid")), guarded=shape[0] == 1)


def gathers(b, x):
    b.node(ir.Gather, (x, b.input(1, 7, 2)), lengths=(6, 5))
    b.node(ir.Gather, (x, b.input(2, 3, 1)), lengths=(30,), activation="relu")


def comparisons(b, x):
    for relation in ("greater", "less", "equal"):
        b.node(ir.Compare, (x, b.input(1, 5, 4)), relation=relation, negated=relation == "less")
        b.node(ir.Compare, (x,), relation=relation, threshold=0.25)


def embeddings(b, x):
    table = b.rng.normal(size=(3, 7)).astype(np.float32)
    for rows in (table, table * np.float32([[1], [0.1], [0.02]])):
        b.node(ir.Embedding, (b.argmax(x),), table=rows, **gain(b, 7))


def scans(b, x):
    inner = Builder()
    state, row, shared = (inner.input(1, 5, 4, name=name) for name in ("state", "row", "shared"))
    weight = inner.rng.normal(size=(4, 4)) / 4
    following = inner.conv(state, 4, weight=weight, residual=row, activation="sigmoid", name="next")
    body = inner.graph(following, inner.binary("mul", following, shared))
    body = replace(
        body, inputs=(replace(body.inputs[0], state="next"), *body.inputs[1:]), is_body=True
    )
    for reverse, taken in ((False, ((0, True), (1, False))), (True, ((1, True), (0, False)))):
        inputs = b.map(b.input(1, 5, 4), "sigmoid"), x, b.input(1, 5, 4)
        b.node(ir.Scan, inputs, body=body, steps=6, reverse=reverse, taken=taken)


PADDED = {"window": ir.Window(size=(3, 2), strides=(2, 1), dilations=(1, 2), pads=(1, 0, 1, 1))}

GRAPHS = {
    "affine": lambda b, x: b.batch_norm(x, activation="relu"),
    "argmax": lambda b, x: (b.argmax(x), b.argmax(x, last=True)),
    "attention": attention,
    "binary": arithmetic,
    "compare": comparisons,
    "gather": gathers,
    "divide": divisions,
    "embedding": embeddings,
    "magnitude": magnitudes,
    "matmul": products,
    "norm": norms,
    "constant": lambda b, x: b.binary("add", x, b.constant(b.rng.normal(size=(1, 5, 4)))),
    "conv": convolutions,
    "map": lambda b, x: (b.map(x, "sigmoid"), b.map(x, "prelu")),
    "masked argmax": masked(ir.MaskedArgMax, {}, {"last": True}),
    "masked log softmax": masked(ir.MaskedSoftmax, {"log": True}),
    "masked max": masked(ir.MaskedMax, PADDED, PADDED, PADDED, {**PADDED, "gives_depth": True}),
    "masked softmax": masked(ir.MaskedSoftmax),
    "move": moves,
    "pool": pools,
    "resize": lambda b, x: (b.resize(x, 9, 7), b.resize(x, 12, 3, linear=False)),
    "scan": scans,
    "softmax": lambda b, x: (b.softmax(x), b.softmax(x, log=True)),
    "substitute": masked(ir.Substitute),
}


def graph_of(add):
    b = Builder()
    add(b, b.input(6, 5, 4))
    return b.graph()


@pytest.mark.parametrize("name", GRAPHS)
def test_a_built_in_operator_conforms(name):
    assert_conforms(graph_of(GRAPHS[name]))


@pytest.mark.parametrize("name", ["dilated", "multiplier", "max-pool", "sum-pool", "move"])
def test_an_odd_geometry_conforms(name):
    assert_conforms(CASES[name][0], targets=["c"])


def test_no_built_in_operator_is_left_out():
    graphs = [graph_of(add) for add in GRAPHS.values()]
    graphs += [integer(graph) for graph in graphs if not graph.of_type(ir.Affine)]
    tested = {node.full_name for graph in graphs for node in graph.nodes}
    assert tested == set(plugins.offers("hptq_operators"))


def variant(base, op, **members):
    """A subclass of a built-in operator, with something false."""
    return type(base.__name__, (base,), {"op": op, "dialect": "faulty", **members})


def with_class(graph, kind):
    *_, node = graph.nodes
    return graph.update(nodes=[kind(**vars(node))])


def softmax(b, x):
    b.softmax(x)


def mean(b, x):
    b.pool("mean", x, 3)


FALSE_OF_FLOAT = {
    "scaled_inputs": (softmax, lambda self, graph: [0]),
    "offset_gains": (softmax, lambda self, graph: [1]),
    "ignores_common_offset": (mean, True),
    "only_activates": (mean, True),
    "adds_inputs": (lambda b, x: b.binary("sub", x, b.input(6, 5, 4)), True),
    "elementwise": (softmax, True),
    "interpolates": (softmax, True),
    "copies": (mean, True),
    "value_range": (mean, (-1, 1)),
    "index_count": (softmax, lambda self, graph: 4),
    "gradient": (softmax, lambda self, inputs, gradient: [gradient]),
    "fast_kernel": (softmax, ir.Map.fast_kernel),
    "decompose": (softmax, lambda self, build, x: build.onnx("Sigmoid", x)),
    "lower": (softmax, ir.Map.lower),
}


@pytest.mark.parametrize("member", FALSE_OF_FLOAT)
def test_the_kit_names_a_false_claim(member):
    add, value = FALSE_OF_FLOAT[member]
    graph = graph_of(add)
    kind = variant(type(graph.nodes[-1]), member, **{member: value})
    with pytest.raises(AssertionError, match=f"`{member}`"):
        assert_conforms(with_class(graph, kind), targets=[])


def dense(b, x):
    b.conv(x, 3, size=3)


FALSE_OF_INTEGER = {
    "bound": (dense, lambda self, x: ir.IntConv.bound(self, x) * 0.9),
    "rows_needed": (dense, lambda self, number, source, output: ir.Reach()),
    "reads_in_place": (softmax, lambda self, number: True),
    "channels_alike": (softmax, True),
    "view": (softmax, lambda self, inputs, output: (0, 0)),
    "export": (softmax, lambda self, writer, x: (writer.op("Sigmoid", x), 2.0**-24)),
    "kernel": (softmax, lambda self, request: ir.IntMap.kernel(self, request)),
}


@pytest.mark.parametrize("member", FALSE_OF_INTEGER)
def test_the_kit_names_a_fault_of_an_integer_operator(member):
    add, value = FALSE_OF_INTEGER[member]
    graph = graph_of(add)
    base, lowered = type(graph.nodes[-1]), type(integer(graph).nodes[-1])
    faulty = variant(lowered, f"int_{member}", **{member: value})
    kind = variant(base, member, lower=lambda self, g: faulty(**vars(base.lower(self, g))))
    with pytest.raises(AssertionError, match="not equal" if member == "kernel" else f"`{member}`"):
        assert_conforms(with_class(graph, kind), targets=["c"])
