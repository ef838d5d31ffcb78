from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import ir
from hptq_tvm.testing import Builder, integer


def two_layers():
    b = Builder()
    x = b.input(4, 4, 3)
    b.concat(b.conv(x, 5, 3, name="first", activation="swish"), x)
    return b.graph()


def with_first(graph, **changes):
    return graph.update(nodes=[replace(graph.nodes[0], **changes)])


def with_epilogue(graph, **changes):
    return with_first(graph, epilogue=replace(graph.nodes[0].epilogue, **changes))


def with_piece(graph, **changes):
    move = graph.nodes[1]
    return graph.update(
        nodes=[replace(move, pieces=(replace(move.pieces[0], **changes), move.pieces[1]))]
    )


def full(value):
    return np.full(5, value, np.int32)


FLOAT_FAULTS = {
    "before anything writes it": lambda g: replace(g, nodes=g.nodes[::-1]),
    "give the shape": lambda g: with_first(g, window=ir.Window(size=(3, 3))),
    "does not fit its window": lambda g: with_first(g, groups=3),
    "bias has shape": lambda g: with_first(g, bias=np.zeros(4)),
    "weight is not finite": lambda g: with_first(g, weight=g.nodes[0].weight * np.nan),
    "would need a multiplier": lambda g: with_first(g, activation=ir.Activation(scale=np.ones(5))),
    "not a step": lambda g: with_first(
        g, activation=ir.Activation(function=ir.Function(program="eval %0"))
    ),
    "reads outside": lambda g: with_piece(g, source_offset=1),
    "writes outside": lambda g: with_piece(g, offset=4),
    "uint16": lambda g: g.update(
        tensors=[replace(g["x"], quantizer=ir.Quantizer(exponent=0, bits=16, signed=False))]
    ),
}
INTEGER_FAULTS = {
    "pass 32 bits": lambda g: with_epilogue(g, bias=full(2**31 - 1000)),
    "shift is beyond": lambda g: with_epilogue(g, shift=full(31)),
    "read past its table": lambda g: with_epilogue(g, high=full(10**6)),
    "do not fit int8": lambda g: with_epilogue(g, table=None, low=full(0), high=full(128)),
    "within the 4": lambda g: with_first(g, weight_bits=4),
    "do not cover": lambda g: with_piece(g, extents=(15, 5)),
    "float operator": lambda g: g.update(nodes=[two_layers().nodes[0]]),
}


@pytest.mark.parametrize("words", FLOAT_FAULTS)
def test_a_broken_float_graph_is_named(words):
    with pytest.raises(ir.InvalidIr, match=words):
        ir.verify(FLOAT_FAULTS[words](two_layers()))


@pytest.mark.parametrize("words", INTEGER_FAULTS)
def test_a_broken_integer_graph_is_named(words):
    with pytest.raises(ir.InvalidIr, match=words):
        ir.verify(INTEGER_FAULTS[words](integer(two_layers())))


def test_the_accumulator_bound_is_the_sum_of_magnitudes():
    graph = integer(two_layers(), {"x": "uint8"})
    weight = np.resize(np.array([-128, 3, 0], np.int8), (5, 3, 3, 3))
    bound = ir.accumulator_bound(replace(graph.nodes[0], weight=weight), [graph["x"]])
    assert bound.tolist() == [255 * 9 * 131] * 5
