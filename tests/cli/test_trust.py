"""What `compile` states of new samples, and what `run` and `eval` say when the data have moved."""

import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import numpy_helper

from hptq_tvm import ir
from hptq_tvm.frontend.onnx_model import OnnxModel

COMPILE = "compile net.onnx -c data.npy --target c -o out --json"
EVAL = "eval out --model net.onnx -i new.npy --reference --json"

FITTING_PLUGIN = """
from dataclasses import dataclass, replace
from hptq_tvm import ir
from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.pipeline import Pass, Placement, SAMPLES

@dataclass(frozen=True)
class Nudge(Pass):
    '''Moves each bias a little.'''
    name = "nudge"

    def apply(self, graph):
        amount = 1e-6 * len(SAMPLES())
        return graph.rewrite(ir.Conv, lambda conv: replace(conv, bias=conv.bias + amount))

@hookimpl
def hptq_passes():
    return [Nudge]

@hookimpl
def hptq_placements():
    return [Placement("nudge", preset="best", after="fuse-residuals")]
"""


def new_samples(scale=1.0, count=200):
    values = np.random.default_rng(1).uniform(-1, 1, (count, 3, 6, 6)) * scale
    np.save("new.npy", values.astype(np.float32))


def save_model(text, **weights):
    model = onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["" : 17]> {text}')
    for name, values in weights.items():
        model.graph.initializer.append(numpy_helper.from_array(np.float32(values), name))
    onnx.save(model, "net.onnx")


def table(name, count, seed, columns=8):
    np.save(name, np.random.default_rng(seed).uniform(-1, 1, (count, columns)).astype(np.float32))


@pytest.mark.parametrize("preset", ["best", "int8", "paper"])
def test_the_stated_figure_is_about_what_new_samples_get(hptq, preset):
    stated = json.loads(hptq(f"{COMPILE} --preset {preset}").out)
    new_samples()
    found = json.loads(hptq(EVAL).out)
    hptq("run out -i new.npy --reference -o got.npz")
    (exact,) = onnxruntime.InferenceSession("net.onnx").run(None, {"in/put:0": np.load("new.npy")})
    noise = np.mean((exact - np.load("got.npz")["scores"][:, 0]) ** 2, axis=0)
    worst_column = 10 * np.log10(exact.var(axis=0) / noise).min()
    assert worst_column - 4 < stated["sqnr_db"]["scores"] < found["sqnr_db"]["scores"] + 3
    assert found["warnings"] == []


def test_the_figure_is_against_the_source_in_its_own_runtime(hptq, monkeypatch):
    """The import is checked on one sample, so a fault on the others must show in the figure."""
    run, first = OnnxModel.run, np.load("data.npy")[0]

    def differing(model, sample):
        same = np.allclose(sample["in/put:0"], first)
        return {name: y if same else y + 1 for name, y in run(model, sample).items()}

    monkeypatch.setattr(OnnxModel, "run", differing)
    stated = json.loads(hptq(COMPILE).out)
    assert stated["sqnr_db"]["scores"] < 0
    assert stated["verdict"].startswith("Not fit to ship")


def test_a_column_in_small_units_is_judged_alone(hptq):
    weight = np.random.default_rng(0).normal(size=(8, 2)) * [1e3, 1e-3]
    save_model("net (float[1, 8] x) => (float[1, 2] y) { y = MatMul(x, w) }", w=weight)
    table("data.npy", 128, 0)
    assert json.loads(hptq(f"{COMPILE} --preset paper").out)["sqnr_db"]["y"] < 3
    table("new.npy", 64, 1)
    found = json.loads(hptq(EVAL).out)
    assert found["sqnr_db"]["y"] > 25 and "Element 1 of output 'y'" in found["warnings"][0]
    assert json.loads(hptq(COMPILE).out)["sqnr_db"]["y"] > 28


def test_a_classifier_that_was_never_in_doubt_is_not_called_exact(hptq):
    weight = np.random.default_rng(0).normal(size=(8, 2))
    weight[0] = [20, -20]
    text = "net (float[1, 8] x) => (float[1, 2] y) { z = MatMul(x, w)\n y = Softmax(z) }"
    save_model(text, w=weight)
    table("data.npy", 64, 0)
    table("new.npy", 2000, 1)
    sure = np.load("data.npy")
    sure[:, 0] = np.sign(sure[:, 0])
    np.save("data.npy", sure)
    stated = json.loads(hptq(f"{COMPILE} --preset paper").out)["sqnr_db"]["y"]
    assert abs(stated - json.loads(hptq(EVAL).out)["sqnr_db"]["y"]) < 6


def test_without_samples_held_aside_there_is_no_figure_for_new_ones(hptq):
    stated = json.loads(hptq(f"{COMPILE} --disabled-pass hold-aside").out)
    assert stated["sqnr_db"] == {"scores": None}
    assert "fitted on" in stated["verdict"]


@pytest.mark.parametrize(("source", "known"), [("fitting_samples", 1), ("calibration_samples", 0)])
def test_a_plugin_that_fits_on_all_samples_leaves_no_figure(hptq, source, known):
    Path(f"{source}_plugin.py").write_text(FITTING_PLUGIN.replace("SAMPLES", source))
    stated = json.loads(hptq(f"{COMPILE} -p {source}_plugin.py").out)
    assert (stated["sqnr_db"]["scores"] is not None) == known


def test_a_pass_on_saved_ir_ends_the_figure_that_it_had(hptq):
    hptq("opt net.onnx -c data.npy --preset paper --disabled-pass lower -o q.hir")
    again = "compile q.hir --target c -o out --json"
    assert json.loads(hptq(again).out)["sqnr_db"]["scores"] > 0
    coarse = hptq(again, "--pass-pipeline", "weight-thresholds{bits=4}")
    assert json.loads(coarse.out)["sqnr_db"]["scores"] is None


def test_a_sample_held_aside_on_which_the_model_fails_is_named(hptq):
    save_model("net (float[1, 8] x) => (float[1, 8] y) { y = Log(x) }")
    np.save("data.npy", np.random.default_rng(0).uniform(1, 2, (32, 8)).astype(np.float32))
    hptq("opt net.onnx -c data.npy --pass-pipeline hold-aside -o held.hptq")
    number, values = ir.load("held.hptq").roles.aside[-1], np.load("data.npy")
    values[number, 3] = -1
    np.save("data.npy", values)
    assert f"sample {number}," in hptq(COMPILE, status=2).err


def test_the_summary_and_the_report_open_with_the_verdict(hptq):
    weight = np.random.default_rng(0).normal(size=(8, 4))
    save_model("net (float[1, 8] x) => (float[1, 4] y) { y = MatMul(x, w) }", w=weight)
    table("data.npy", 64, 0)
    done = hptq(COMPILE)
    verdict = json.loads(done.out)["verdict"]
    assert verdict.startswith("Fit to ship") and done.err.startswith(verdict)
    page = Path("out/report.html").read_text()
    assert page.index(verdict) < page.index("worst output SQNR")
    table("data.npy", 12, 0)
    assert "calibrate on a few hundred" in json.loads(hptq(COMPILE).out)["verdict"]


def test_an_input_that_clips_is_named_by_run_and_eval(hptq):
    hptq(COMPILE)
    new_samples(scale=2.5)
    assert "input 'in/put:0' saturate" in hptq("run out -i new.npy --reference").err
    assert "clipped" in json.loads(hptq(EVAL).out)["warnings"][0]


def test_a_layer_that_clips_within_the_input_range_is_named(hptq):
    """Values of one sign add up to far more than the calibration's mixed ones did."""
    text = "net (float[1, 256] x) => (float[1, 8] y) { [sums] s = MatMul(x, w)\n y = MatMul(s, v) }"
    rng = np.random.default_rng(0)
    save_model(text, w=rng.uniform(0.5, 1, (256, 8)), v=rng.normal(size=(8, 8)))
    table("data.npy", 64, 0, columns=256)
    hptq(f"{COMPILE} --preset int8")
    np.save("new.npy", np.abs(np.load("data.npy")))
    assert "Layer 'sums' clips far more" in hptq("run out -i new.npy --reference").err
    clipping, shortfall = json.loads(hptq(EVAL).out)["warnings"]
    assert "compile again" in clipping and "where the compile stated" in shortfall
    assert "warning" not in hptq("run out --fill-mode ones --reference").err
