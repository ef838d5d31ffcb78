from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import ir, reference
from hptq_tvm.errors import HptqError
from hptq_tvm.pipeline import parse_pipeline
from hptq_tvm.testing import Builder, hard_samples, integer

EVERY = slice(None)


def zeroed(graph, name, outputs=EVERY, inputs=EVERY):
    node = graph.producer(name)
    weight = node.weight.copy()
    weight[outputs, ..., inputs] = 0
    return graph.update(nodes=[replace(node, weight=weight)])


def pruned(graph, multiple=1):
    """Also checks that the outputs stay the same."""
    (step,) = parse_pipeline(f"prune-channels{{multiple={multiple}}}")
    result = step.apply(graph)
    ir.verify(result)
    for sample in hard_samples(graph):
        for name, expected in reference.run(graph, sample).items():
            np.testing.assert_array_equal(reference.run(result, sample)[name], expected)
    return result


@pytest.mark.parametrize("activation", ["relu6", "swish", "prelu"])
def test_unread_channels_go_from_a_whole_chain(activation):
    b = Builder()
    wide = b.conv(b.input(6, 6, 3), 24, activation=activation)
    pooled = b.pool("max", b.depthwise(wide, activation=activation), 2, 2)
    last = b.conv(pooled, 5, size=3)
    graph = zeroed(integer(b.graph()), last, inputs=slice(3, 18))
    assert [pruned(graph)[name].channels for name in (wide, pooled, last)] == [9, 9, 5]
    assert pruned(graph, multiple=8)[wide].channels == 16
    assert "MACs" in pruned(graph).notes[-1]


def test_constant_channels_go_into_the_next_bias():
    b = Builder()
    wide = b.conv(b.input(4, 4, 3), 12, bias=np.full(12, 0.5))
    b.conv(b.pool("mean", wide), 5)
    assert pruned(zeroed(integer(b.graph()), wide, outputs=slice(2, 9)))[wide].channels == 5


@pytest.mark.parametrize("through_depthwise", [False, True])
def test_a_constant_channel_stays_where_padding_makes_its_edges_differ(through_depthwise):
    b = Builder()
    wide = b.conv(b.input(4, 4, 3), 12, bias=np.full(12, 1.0))
    if through_depthwise:
        b.conv(b.depthwise(wide, weight=np.full((12, 9), 0.2)), 5)
    else:
        b.conv(wide, 5, size=3)
    assert pruned(zeroed(integer(b.graph()), wide, outputs=slice(2, 9)))[wide].channels == 12


def test_a_channel_that_only_a_removed_channel_read_goes_too():
    b = Builder()
    first = b.conv(b.input(2, 2, 3), 6)
    second = b.conv(first, 6)
    last = b.conv(second, 2)
    graph = zeroed(integer(b.graph()), last, inputs=slice(0, 3))
    graph = zeroed(graph, second, outputs=slice(3, 6), inputs=slice(0, 2))
    assert [pruned(graph)[name].channels for name in (first, second)] == [4, 3]


@pytest.mark.parametrize("other_use", ["output", "residual", "softmax", "conv"])
def test_channels_that_something_else_sees_stay(other_use):
    b = Builder()
    x = b.input(2, 2, 3)
    wide = b.conv(x, 8)
    last = b.conv(wide, 2)
    other = {
        "output": lambda: wide,
        "residual": lambda: b.conv(x, 8, residual=wide),
        "softmax": lambda: b.softmax(wide),
        "conv": lambda: b.conv(wide, 2),
    }[other_use]()
    graph = zeroed(integer(b.graph(last, other)), last, inputs=slice(0, 6))
    assert pruned(graph)[wide].channels == 8


def test_a_multiple_of_zero_is_refused():
    with pytest.raises(HptqError, match="at least 1"):
        parse_pipeline("prune-channels{multiple=0}")
