"""A frontend that builds the graph itself, and brings its own runtime to check it against."""

import json

import numpy as np
import pytest

from hptq_tvm import api, plugins
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import Composer, SourceModel
from hptq_tvm.hookspecs import hookimpl


class Perceptron(SourceModel):
    witness = "the perceptron's runtime"
    outputs = ("y",)

    def __init__(self, path):
        facts = json.loads(path.read_text())
        self.weight, self.error = np.float32(facts["weight"]), facts["error"]
        self.inputs = {"x": (None, len(self.weight))}

    def to_graph(self, shapes):
        build = Composer()
        x = build.input("x", shapes["x"])
        build.name_next("dense")
        return build.graph({"y": build.onnx("Relu", x @ self.weight + self.error)})

    def run(self, sample):
        return {"y": np.maximum(sample["x"] @ self.weight, 0)}


@hookimpl
def hptq_frontends():
    return {".perceptron": Perceptron}


@pytest.fixture
def write(tmp_path):
    def model(error=0):
        weight = np.random.default_rng(0).normal(size=(6, 4)).tolist()
        (path := tmp_path / "a.perceptron").write_text(
            json.dumps({"weight": weight, "error": error})
        )
        return path

    with plugins.using(__name__):
        yield model


X = np.random.default_rng(1).normal(size=(128, 6)).astype(np.float32)


@pytest.mark.needs("cc")
def test_a_model_compiles_and_is_evaluated_without_onnx(write, tmp_path):
    package = api.compile(write(), X[:96], target="c", output=tmp_path / "package")
    assert [node.name for node in package.graph.nodes] == ["dense"]
    assert api.evaluate(package, write(), X[96:]).sqnr_db["y"] > 25


def test_the_witness_catches_a_wrong_import(write):
    with pytest.raises(HptqError, match=r"a\.perceptron.*differs from that of the perceptron's"):
        api.optimize(write(error=0.1), X)


def test_a_cut_that_the_frontend_cannot_make_is_refused(write):
    with pytest.raises(HptqError, match="cannot cut"):
        api.optimize(write(), X, options=api.Options(outputs=["dense"]))
