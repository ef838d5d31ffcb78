"""Relax's edges are the wiring, whichever pass wrote them."""

from dataclasses import replace

import numpy as np
import pytest
import tvm
from numpy.testing import assert_allclose
from tvm import relax

from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, float_outputs, integer, quantized, random_samples
from tests.ir.test_storage import network, saved
from tests.operators.test_interfaces import two_outputs, with_body, with_state


def rewritten(graph, op, change):
    """The graph after a Relax pass has changed each call of one operator."""

    @relax.expr_functor.mutator
    class Change(relax.PyExprMutator):
        def visit_call_(self, call):
            call = self.visit_expr_post_order(call)
            return change(call) if call.op.name == op else call

    module = ir.to_module(graph)
    module["main"] = Change().visit_expr(module["main"])
    return ir.from_module(module)


def difference():
    b = Builder()
    a, c = b.input(2, 2, 3, name="a"), b.input(2, 2, 3, name="c")
    return b.graph(b.binary("sub", b.conv(a, 3, weight=np.eye(3), bias=np.zeros(3)), c, name="y"))


def doubled_weight(call):
    return relax.Call(
        call.op,
        [call.args[0], *(relax.const(2 * x.value.numpy()) for x in call.args[1:])],
        call.attrs,
    )


EDITS = {
    "swap": ("binary", lambda c: relax.Call(c.op, list(c.args)[::-1], c.attrs), lambda a, c: c - a),
    "bypass": ("binary", lambda c: c.args[1], lambda a, c: c),
    "repeat": (
        "binary",
        lambda c: relax.Call(c.op, [c, c.args[1]], c.attrs),
        lambda a, c: a - 2 * c,
    ),
    "constant": ("conv", doubled_weight, lambda a, c: 2 * a - c),
    "attribute": (
        "binary",
        lambda c: relax.Call(c.op, c.args, {**dict(c.attrs.items()), "kind": "mul"}),
        lambda a, c: a * c,
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_the_edit_of_a_relax_pass_is_kept(edit):
    op, change, expected = EDITS[edit]
    (sample,) = random_samples(difference(), 1)
    got = float_outputs(rewritten(difference(), f"hptq.{op}", change), sample)["y"]
    assert_allclose(got, expected(**sample), atol=1e-6)


REFUSED = {
    "a call of relax.add": lambda c: relax.op.add(*c.args),
    "where a tensor of its own must be": lambda c: relax.Call(
        c.op, [c.args[0], relax.const(np.ones((2, 2, 3), "f4"))], c.attrs
    ),
    "cannot take 1 inputs": lambda c: relax.Call(c.op, [c.args[0]], c.attrs),
    "no field 'kin'": lambda c: relax.Call(c.op, c.args, {**dict(c.attrs.items()), "kin": "add"}),
    "kind cannot be 'div'": lambda c: relax.Call(
        c.op, c.args, {**dict(c.attrs.items()), "kind": "div"}
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_an_edit_that_the_dialect_cannot_say_is_refused(words):
    with pytest.raises(HptqError, match=words):
        rewritten(difference(), "hptq.binary", REFUSED[words])


GRAPHS = {
    "float": network,
    "quantized": lambda: quantized(network()),
    "integer": lambda: integer(network()),
    "outputs": two_outputs,
    "body": with_body,
    "state": with_state,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_module_is_well_formed_and_survives_tvms_own_passes_and_storage(name, tmp_path):
    graph = GRAPHS[name]()
    module = ir.to_module(graph)
    assert relax.analysis.check_well_formed(module)
    tidy = [relax.transform.CanonicalizeBindings(), relax.transform.DeadCodeElimination()]
    copy = tvm.ir.load_json(tvm.ir.save_json(tvm.transform.Sequential(tidy)(module)))
    assert saved(ir.from_module(copy), tmp_path / "copy") == saved(graph, tmp_path / "graph")


def calls(module):
    return [binding.value for binding in module["main"].body.blocks[0].bindings]


def test_attributes_are_plain_and_hold_no_wiring():
    conv = calls(ir.to_module(network()))[1]
    assert list(conv.attrs["window"]["size"]) == [3, 3]
    assert "in put:0" not in str(conv.attrs)
    node, tensor = ir.read_call(conv)
    assert (node.inputs, node.output, tensor.shape) == (("in put:0",), "conv0", (4, 4, 4))


def test_a_pass_pays_only_for_the_nodes_that_it_changes():
    first = ir.to_module(network())
    graph = ir.from_module(first)
    changed = replace(graph.nodes[0], bias=graph.nodes[0].bias + 1)
    second = ir.to_module(graph.update(nodes=[changed]))
    shared = [a.same_as(b) for a, b in zip(calls(first), calls(second), strict=True)]
    assert shared[1:-1] == [False] + [True] * (len(graph.nodes) - 1)
    assert relax.analysis.check_well_formed(second)
    assert_allclose(ir.from_module(first).nodes[0].bias + 1, ir.from_module(second).nodes[0].bias)
