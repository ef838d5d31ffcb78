import pytest

from hptq_tvm.testing import Builder, assert_keeps_float_function
from tests.plugins.stages.running import run


def fused(graph):
    result = run(graph, "fuse-residuals")
    assert_keeps_float_function(graph, result)
    return result


def test_a_convolution_moves_behind_a_residual_that_is_made_after_it():
    b = Builder()
    x = b.input(4, 4, 3)
    early, late = b.conv(x, 5, name="early"), b.conv(x, 5, activation="relu", name="late")
    b.binary("add", early, late, activation="relu6", name="sum")
    first, second = fused(b.graph()).nodes
    assert (first.name, second.name, second.inputs) == ("late", "early", ("x", "late"))
    assert second.fused == ("sum",)


def test_of_two_convolutions_the_later_takes_the_other_as_its_residual():
    b = Builder()
    x = b.input(4, 4, 3)
    b.binary("add", b.conv(x, 5, name="early"), b.conv(x, 5))
    assert [conv.residual for conv in fused(b.graph()).nodes] == [None, "early"]


@pytest.mark.parametrize("obstacle", ["sub", "broadcast", "twice", "output", "activation"])
def test_other_sums_stay(obstacle):
    b = Builder()
    x = b.input(4, 4, 3)
    conv = b.conv(x, 3, activation="relu" if obstacle == "activation" else None)
    other = {"broadcast": b.pool("mean", x), "twice": conv}.get(obstacle, x)
    total = b.binary("sub" if obstacle == "sub" else "add", conv, other)
    graph = b.graph(total, conv) if obstacle == "output" else b.graph(total)
    assert fused(graph).nodes[-1].op == "binary"
