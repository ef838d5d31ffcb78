"""Graphs of one node, with what numpy says that they compute."""

import numpy as np

from hptq_tvm import ir
from hptq_tvm.testing import float_trace

NAMES = {"name": "layer", "inputs": ("a",), "output": "y"}
TWO_INPUTS = NAMES | {"inputs": ("a", "b")}


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32)


def graph_of(nodes, shapes, outputs=("y",)):
    """`shapes` has every tensor's; those that no node writes are the inputs."""
    written = {node.output for node in nodes}
    ports = {name: ir.Port(name=name, shape=shape, tensor=name) for name, shape in shapes.items()}
    graph = ir.Graph(
        inputs=tuple(port for name, port in ports.items() if name not in written),
        outputs=tuple(ports[name] for name in outputs),
        nodes=tuple(nodes),
        tensors={name: ir.Tensor(name=name, shape=shape) for name, shape in shapes.items()},
    )
    ir.verify(graph)
    return graph


def case(node, *shapes, output=None):
    """A graph of this node, a sample for it, and the output that it must give."""
    sample = {name: normal(*shapes[n], seed=n) for n, name in enumerate(node.inputs)}
    shapes = dict(zip(node.inputs, shapes, strict=True)) | {"y": output or _shape(node, shapes)}
    graph = graph_of([node], shapes)
    return graph, sample, float_trace(graph, sample)["y"]


def _shape(node, shapes):
    match node:
        case ir.Conv():
            return (*node.window.output_size(shapes[0]), len(node.weight))
        case ir.Pool():
            return (*node.window.output_size(shapes[0]), shapes[0][2])
    return np.broadcast_shapes(*shapes)


def conv(inputs, outputs, size=(1, 1), groups=1, names=NAMES, **fields):
    window = {key: fields.pop(key) for key in ("strides", "dilations", "pads") if key in fields}
    weight = normal(outputs, *size, inputs // groups)
    return ir.Conv(
        **names,
        weight=weight / np.float32(np.sqrt(weight[0].size)),
        bias=normal(outputs),
        window=ir.Window(size=size, **window),
        groups=groups,
        **fields,
    )


def _interpolation(made, given):
    indices = np.random.default_rng(made).integers(0, given, (made, 2), np.int32)
    return ir.Interpolation(indices=indices, weights=np.abs(normal(made, 2)))


def _piece(source, extents, source_offset, source_strides, offset, strides):
    return ir.Piece(**locals())


SWISH = ir.Function(program="sigmoid %0; mul %0 %1")
_ONES = np.ones(5, np.float32)
_PADDED = ir.Window(size=(3, 2), strides=(2, 1), dilations=(1, 2), pads=(1, 0, 2, 1))
_CLIP = ir.Activation(low=0 * _ONES, high=np.abs(normal(5)))
_PRELU = ir.Activation(slope=normal(5) / 4, offset=_ONES)
_SCALED_SWISH = ir.Activation(function=SWISH, scale=2 * _ONES, offset=_ONES / 2, high=3 * _ONES)

#: One or more cases of every float operator, by name.
CASES = {
    "dense": case(
        conv(3, 5, (3, 3), pads=(1, 2, 0, 1), pad_value=normal(3), activation=_CLIP), (7, 6, 3)
    ),
    "dilated": case(conv(4, 5, (2, 3), dilations=(2, 2), activation=_PRELU), (7, 8, 4)),
    "grouped": case(conv(6, 15, (3, 1), groups=3, strides=(2, 1)), (8, 3, 6)),
    "multiplier": case(conv(3, 6, (2, 2), groups=3), (4, 4, 3)),
    "depthwise": case(
        conv(5, 5, (3, 3), groups=5, pads=(1, 1, 1, 1), activation=_SCALED_SWISH), (9, 8, 5)
    ),
    "residual": case(conv(3, 5, names=TWO_INPUTS, activation=_CLIP), (4, 5, 3), (4, 5, 5)),
    "depthwise-residual": case(conv(5, 5, groups=5, names=TWO_INPUTS), (4, 5, 5), (4, 5, 5)),
    "affine": case(ir.Affine(**NAMES, scale=normal(5), bias=_ONES, activation=_PRELU), (11, 9, 5)),
    "map": case(ir.Map(**NAMES, activation=_SCALED_SWISH), (11, 9, 5)),
    **{
        kind: case(ir.Binary(**TWO_INPUTS, kind=kind), (4, 1, 5), (4, 3, 1))
        for kind in ("add", "sub", "mul", "min", "max")
    },
    "same-shapes": case(ir.Binary(**TWO_INPUTS, kind="sub"), (4, 3, 5), (4, 3, 5)),
    "max-pool": case(ir.Pool(**NAMES, kind="max", window=_PADDED), (7, 6, 19)),
    "sum-pool": case(
        ir.Pool(**NAMES, kind="sum", window=_PADDED, weight=np.abs(normal(4, 1))), (7, 6, 5)
    ),
    "global-pool": case(
        ir.Pool(**NAMES, kind="sum", window=ir.Window(size=(7, 6)), weight=np.full((1, 1), 1 / 42)),
        (7, 6, 5),
    ),
    "resize": case(
        ir.Resize(**NAMES, rows=_interpolation(7, 4), columns=_interpolation(2, 5)),
        (4, 5, 3),
        output=(7, 2, 3),
    ),
    "softmax": case(ir.Softmax(**NAMES), (2, 3, 21)),
    "log-softmax": case(ir.Softmax(**NAMES, log=True), (2, 3, 21)),
    "argmax": case(ir.ArgMax(**NAMES), (4, 3, 21), output=(4, 3, 1)),
    "move": case(
        ir.Move(
            **TWO_INPUTS,
            pieces=(
                _piece(0, (2, 3, 2), 10, (-6, -2, 1), 0, (15, 5, 1)),
                _piece(1, (2, 3), 0, (1, 2), 3, (15, 5)),
            ),
            fill=normal(5),
        ),
        (2, 3, 2),
        (3, 2, 1),
        output=(2, 3, 5),
    ),
}
