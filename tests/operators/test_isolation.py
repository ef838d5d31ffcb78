"""Stages ask an operator what it can do, and never what it is."""

import ast
from pathlib import Path

import pytest

from hptq_tvm import plugins

ROOT = Path(__file__).parents[2]
SOURCES = [file for folder in ("hptq_tvm", "plugins") for file in (ROOT / folder).rglob("*.py")]
RE_EXPORT = "hptq_tvm/operators/classes.py"
#: The passes that fold, rescale, round or remove weights, and what only they use.
ABOUT_WEIGHTS = {
    "hptq_tvm/testing": "quantize",
    "plugins/hptq_stages": "correct_bias equalize fold_batch_norm fuse_residuals weight_thresholds",
    "plugins/hptq_refine": "balance_channels correct_drift exact_inputs fill_weights keep_better"
    " layerwise moments narrow_weights prune_channels reach_sqnr round_weights rounding"
    " split_weights gate_moments file_codes",
}


def lines_that_name(file, word):
    def names(node):
        return [getattr(node, key, None) for key in ("id", "attr", "name")]

    return {node.lineno for node in ast.walk(ast.parse(file.read_text())) if word in names(node)}


@pytest.mark.parametrize("offer", plugins.offers("hptq_operators").values(), ids=lambda o: o.name)
def test_only_its_own_module_names_an_operator(offer):
    own = "hptq_tvm/operators/" + offer.value.__module__.split(".")[2]
    found = {
        file.relative_to(ROOT).as_posix(): lines
        for file in SOURCES
        if (lines := lines_that_name(file, offer.value.__name__))
    }
    assert len(found.pop(RE_EXPORT)) == 1
    outside = {file for file in found if file != f"{own}.py" and not file.startswith(f"{own}/")}
    assert outside < set(found), "its own module must be among those that name it"
    if own.endswith("conv"):
        outside -= {f"{a}/{b}.py" for a, names in ABOUT_WEIGHTS.items() for b in names.split()}
    assert outside == set()


def test_no_stage_tells_operators_apart_by_their_names():
    def asks(node):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        return any(getattr(side, "attr", "") in ("op", "full_name") for side in sides)

    trees = {file.name: ast.parse(file.read_text()) for file in SOURCES}
    assert [name for name, tree in trees.items() if any(map(asks, ast.walk(tree)))] == []


def test_no_two_classes_share_a_name():
    files = [*SOURCES, *(ROOT / "targets").rglob("*.py")]
    bodies = (ast.parse(file.read_text()).body for file in files)
    names = [node.name for body in bodies for node in body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()
