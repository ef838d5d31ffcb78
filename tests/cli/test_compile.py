import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

from hptq_tvm import api


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def types(folder="out"):
    return {name: tensor.grid.dtype for name, tensor in api.load(folder).graph.tensors.items()}


def test_one_command_gives_code_that_is_near_the_float_model_and_equals_the_reference(hptq):
    summary = hptq("compile net.onnx -c data.npy -o out")
    assert summary.out == ""
    assert all(word in summary.err for word in ("first", "dB SQNR", "flash", "RAM"))
    assert "\x1b" not in summary.err
    hptq("run out -i data.npy -o code.npz")
    hptq("run out -i data.npy -o numpy.npz --reference")
    got = np.load("code.npz")["scores"]
    np.testing.assert_array_equal(got, np.load("numpy.npz")["scores"])
    session = onnxruntime.InferenceSession("net.onnx")
    (expected,) = session.run(None, {"in/put:0": np.load("data.npy")})
    assert np.abs(got[:, 0] - expected).max() < 0.03 * np.abs(expected).max()


@pytest.mark.parametrize("preset", ["paper", "best"])
def test_passes_run_one_at_a_time_through_saved_ir_give_the_same_bytes(hptq, preset):
    hptq(f"compile net.onnx -c data.npy --target c --preset {preset} -o whole")
    hptq("opt net.onnx -c data.npy -o step.hptq")
    for step in hptq(f"passes --preset {preset}").out.strip().split(","):
        hptq("opt step.hptq -c data.npy -o step.hptq --pass-pipeline", step)
    hptq("compile step.hptq --target c -o stepwise")
    assert contents("stepwise") == contents("whole")


def test_a_preset_resumes_from_saved_statistics(hptq, paper):
    paper()
    hptq(
        "opt net.onnx -c data.npy -o s.hptq --pass-pipeline",
        "hold-aside,fold-batch-norm,fuse-residuals,collect-statistics",
    )
    hptq("compile s.hptq -c data.npy --preset paper --target c -o resumed")
    assert contents("resumed") == contents("out")


def test_opt_prints_text_and_runs_nothing_unasked(hptq):
    text = hptq("opt net.onnx --input-shapes in/put:0:[1,3,5,7]").out
    assert 'float32<5x7x32> = hptq.conv "first"' in text
    assert "--input-shapes 'in/put:0:[1,3,N,N]'" in hptq("opt net.onnx", status=2).err


def test_without_lowering_a_preset_stops_at_the_quantized_graph(hptq):
    text = hptq("opt net.onnx -c data.npy --preset best --disabled-pass lower").out
    assert "hptq.conv" in text and "step 2^" in text


def test_input_shapes_replace_those_that_the_model_fixed(hptq, paper):
    model = onnx.load("net.onnx")
    for dim, length in zip(
        model.graph.input[0].type.tensor_type.shape.dim, (8, 3, 9, 9), strict=True
    ):
        dim.dim_value = length
    onnx.save(model, "net.onnx")
    paper("--input-shapes", "in/put:0:[1,3,6,6]")
    scores = json.loads(
        hptq(
            "eval out --model net.onnx -i data.npy --json --input-shapes", "in/put:0:[1,3,6,6]"
        ).out
    )
    assert scores["sqnr_db"]["scores"] > 20


def test_options_of_passes_reach_the_manifest(paper):
    paper("--pass-config", "remove-outliers.z=7", "--disabled-pass", "equalize,shift-negative")
    pipeline = json.loads(Path("out/manifest.json").read_text())["pipeline"]
    assert "remove-outliers{z=7}" in pipeline
    assert "equalize" not in pipeline and "shift-negative" not in pipeline


@pytest.mark.parametrize("preset", ["paper", "best"])
def test_a_single_layer_takes_its_own_widths(paper, preset):
    outcome = paper(
        *("--preset", preset, "--layer-config", "rect*:activation-thresholds.bits=16"),
        *("--layer-config", "second:weight-thresholds.bits=4"),
    )
    assert "no pass" not in outcome.err
    first, second = api.load("out").graph.nodes[:2]
    assert (types()[first.output], first.weight_bits, second.weight_bits) == ("int16", 8, 4)


def test_a_layer_answers_to_the_name_of_the_output_that_it_writes(paper):
    paper("--layer-config", "scores:activation-thresholds.bits=16")
    assert api.load("out").manifest["outputs"][0]["type"] == "int16"


CONFIG = """version = 1
model = "../net.onnx"
calibration = "../data.npy"
target = "c"
output = "out"
preset = "paper"
name = "mine"

[passes.remove-outliers]
z = 9

[layers."fir*"]
activation-thresholds.bits = 16
"""


def write_config(text=CONFIG, encoding="utf-8"):
    Path("a folder").mkdir()
    Path("a folder/build.toml").write_text(text, encoding)
    return "a folder/build.toml"


def test_a_config_holds_a_whole_build_and_flags_win(hptq):
    hptq("compile --name other --config", write_config(encoding="utf-16"))
    assert "z=9" in api.load("a folder/out").manifest["pipeline"]
    assert types("a folder/out")["b"] == "int16"
    assert Path("a folder/out/other.h").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("preset", "prest", "line 6: unknown key 'prest'. Did you mean 'preset'"),
        ('"mine"', "3", "line 7: name must be text"),
        ("z = 9", "zz = 9", "line 10: Pass 'remove-outliers' has no option 'zz'"),
        ("= 16", "= 12", "line 13: "),
        ("fir*", "frist", "No layer or tensor matches 'frist'. Did you mean 'first'"),
        ("version = 1", "version = 7", "Upgrade"),
    ],
)
def test_a_mistake_in_a_config_is_named(hptq, old, new, message):
    assert message in hptq("compile --config", write_config(CONFIG.replace(old, new)), status=2).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target cortex-n55", "cortex-m55"),
        ("--preset papr", "Did you mean 'paper'"),
        ("--pass-pipeline equalize", "not both"),
        ("--disabled-pass equalise", "Did you mean 'equalize'"),
        ("--disabled-pass collect-statistics", "needs statistics"),
        ("--disabled-pass lower", "without the pass 'lower'"),
        ("--print-ir-after lowr", "Did you mean 'lower'"),
        ("--pass-config z=3", "pass.option"),
        ("--input-shapes input:[1,3,6,6]", "Did you mean 'in/put:0'"),
        ("--input-shapes in/put:0:[1,3,6]", "4 positive lengths"),
        ("--min-sqnr 30", "--preset best"),
        ("--max-flash 100", "more than the 100 allowed"),
        ("--max-flash much", "not a size"),
        ("--mean 1,2", "mean"),
        ("--dump-code ll", "C source"),
        ("--presets best", "Did you mean '--preset'"),
    ],
)
def test_a_mistaken_flag_is_explained_and_writes_nothing(paper, flags, message):
    assert message in paper(*flags.split(), status=2).err
    assert not Path("out").exists()


def test_outputs_cut_the_model(paper):
    paper("--outputs", "b", "c")
    assert [port.name for port in api.load("out").graph.outputs] == ["b", "c"]


def test_code_is_dumped_beside_the_package(paper):
    paper("--dump-code", "relay,ir,tir,c")
    marks = {"relax": "R.function", "ir": "hptq.int_conv", "tir": "prim_func", "c": "net_run"}
    for form, mark in marks.items():
        assert mark in Path(f"out.{form}").read_text()


def test_llvm_code_is_dumped_for_another_cpu(hptq):
    line = "opt net.onnx -c data.npy --preset paper --target cortex-a76 --dump-code ll,asm"
    text = hptq(line).out
    assert "define" in text and "dot\tv" in text


def test_poor_fidelity_is_warned_of(paper):
    data = np.load("data.npy")
    np.save("data.npy", 100 + data / 100)
    assert "poor fidelity" in paper().err


@pytest.mark.parametrize("excess", [3000, 10])
def test_a_flash_budget_narrows_weights_until_the_measured_size_fits(hptq, excess):
    rng, model = np.random.default_rng(1), onnx.load("net.onnx")
    for tensor, shape in zip(
        model.graph.initializer, [(512, 3, 3, 3), (4, 512, 1, 1)], strict=True
    ):
        tensor.CopyFrom(
            onnx.numpy_helper.from_array(rng.normal(size=shape).astype("f"), tensor.name)
        )
    onnx.save(model, "net.onnx")
    hptq("compile net.onnx -c data.npy --target c -o wide")
    budget = api.load("wide").manifest["sizes"]["flash_bytes"] - excess
    hptq(f"compile net.onnx -c data.npy --target c -o narrow --max-flash {budget}")
    narrow = api.load("narrow")
    assert narrow.manifest["sizes"]["flash_bytes"] <= budget
    assert 4 in [getattr(node, "weight_bits", 8) for node in narrow.graph.nodes]
