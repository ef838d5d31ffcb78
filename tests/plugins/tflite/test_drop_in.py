"""A quantized file's package takes and gives the file's own codes, with or without samples."""

import subprocess

import numpy as np
import pytest

from hptq_tvm import api, ir
from hptq_tvm.calibration import sqnr
from hptq_tvm.errors import HptqError
from hptq_tvm.report.verdict import verdict
from tests.plugins.tflite.files import File, Graph, LiteRt, classifier, window
from tests.plugins.tflite.test_operators import handle

pytestmark = pytest.mark.needs("cc")

APPLICATION = """
#include <stdio.h>
#include "model.h"
MODEL_DEFINE_ARENA(arena);
int main(void) {
  fprintf(stderr, "%d %.9g %d %d %.9g %d", (model_input0_t)-1 < 0, MODEL_INPUT0_SCALE,
          MODEL_INPUT0_ZERO_POINT, (model_output0_t)-1 < 0, MODEL_OUTPUT0_SCALE,
          MODEL_OUTPUT0_ZERO_POINT);
  while (fread(model_input0(arena), MODEL_INPUT0_BYTES, 1, stdin)) {
    model_run(arena);
    fwrite(model_output0(arena), MODEL_OUTPUT0_BYTES, 1, stdout);
  }
  return 0;
}
"""


def pictures(count, seed=1):
    return np.random.default_rng(seed).normal(0, 1, (count, 8, 8, 3)).astype(np.float32)


def fidelity(package, path, samples):
    runtime = LiteRt(path)
    (name, got), *_ = api.run(package, samples).outputs.items()
    return sqnr([runtime({"x": x[None]})[name] for x in samples], got)


@pytest.mark.parametrize(
    ("dtype", "given", "result", "preset", "samples"),
    [
        ("int8", (0.031, 5), (1 / 256, -128), "best", 64),
        ("int8", (0.031, 5), (1 / 256, -128), "best", 0),
        ("int8", (0.031, -20), (0.0045, -120), "int8", 64),
        ("int8", (0.031, 5), (0.0045, -120), "paper", 64),
        ("uint8", (0.031, 131), (1 / 256, 0), "best", 0),
    ],
)
def test_the_application_keeps_its_types_scales_and_zero_points(
    dtype, given, result, preset, samples, tmp_path
):
    f = File()
    path = f.save(tmp_path, classifier(f, dtype, given, result))
    calibration, options = pictures(samples) if samples else None, api.Options(preset=preset)
    package = api.compile(path, calibration, output=tmp_path / "out", target="c", options=options)
    (tmp_path / "main.c").write_text(APPLICATION)
    subprocess.run(["cc", "-Iout", "main.c", "out/model.c", "-o", "main"], cwd=tmp_path, check=True)
    limits = np.iinfo(dtype)
    codes = (
        (np.rint(pictures(50, 2) / given[0]) + given[1]).clip(limits.min, limits.max).astype(dtype)
    )
    done = subprocess.run(tmp_path / "main", input=codes.tobytes(), capture_output=True, check=True)

    signed = dtype == "int8"
    stated = [signed, np.float32(given[0]), given[1], signed, np.float32(result[0]), result[1]]
    assert np.array(done.stderr.split(), np.float32).tolist() == stated
    assert package.manifest["inputs"][0]["codes"]["zero_point"] == given[1]
    runtime = LiteRt(path)
    expected = np.concatenate([next(iter(runtime.codes({"x": x[None]}).values())) for x in codes])
    errors = np.frombuffer(done.stdout, dtype).reshape(50, 4).astype(int) - expected
    assert np.ptp(expected.astype(int)) > 150 and abs(errors.mean()) < 0.3 and errors.std() < 3


def test_the_codes_cost_no_layer(tmp_path):
    f = File()
    graph = api.optimize(f.save(tmp_path, classifier(f)), options=api.Options(preset="best"))
    assert [node.op for node in graph.nodes] == [
        "int_conv",
        "int_conv",
        "int_move",
        "int_conv",
        "int_softmax",
    ]


def test_a_cut_gives_the_codes_of_its_tensor(tmp_path):
    f = File()
    path, options = f.save(tmp_path, classifier(f)), api.Options(outputs=["logits"])
    package = api.compile(path, pictures(64), output=tmp_path / "out", options=options)
    assert package.graph.outputs[0].codes == ir.Codes(
        dtype="int8", scale=float(np.float32(0.06)), zero_point=-9
    )
    assert api.evaluate(package, path, pictures(40, 2)).sqnr_db["logits"] > 25


def test_a_pass_may_not_change_the_codes(tmp_path):
    f = File()
    graph = api.optimize(f.save(tmp_path, classifier(f)))
    tensor = graph[graph.outputs[0].tensor]
    wide = ir.Tensor(
        name=tensor.name, shape=tensor.shape, quantizer=ir.Quantizer(exponent=-14, bits=16)
    )
    with pytest.raises(ir.InvalidIr, match="must keep the int8 codes of its file"):
        ir.verify(graph.update(tensors=[wide]))


def test_an_input_keeps_the_files_order_of_axes(tmp_path):
    f = File()
    x = f.op("TRANSPOSE", [f.input(1, 3, 6, 6), [0, 2, 3, 1]], (1, 6, 6, 3))
    y = f.op("CONV_2D", [x, f.normal(4, 3, 3, 3), f.normal(4)], (1, 6, 6, 4), ("Conv2D", window()))
    assert api.optimize(f.save(tmp_path, y)).inputs[0].axes is None


def test_with_no_samples_the_ranges_are_the_files_and_the_verdict_says_so(tmp_path):
    f = File()
    package = api.compile(path := f.save(tmp_path, classifier(f)), output=tmp_path / "out")
    assert package.graph.assessment is None
    assert "the file's own ranges" in verdict(package.graph) and "-c" in verdict(package.graph)
    assert fidelity(package, path, pictures(100)) > 25
    assert fidelity(package, path, 3 * pictures(100)) > 24  # It saturates where the file does.


def test_saved_ir_of_such_a_file_goes_on_without_samples(tmp_path):
    f = File()
    path, options = f.save(tmp_path, classifier(f)), api.Options(preset="best")
    ir.save(api.optimize(path), tmp_path / "imported.hir")
    direct, resumed = (api.optimize(x, options=options) for x in (path, tmp_path / "imported.hir"))
    assert ir.to_text(resumed) == ir.to_text(direct)


def test_the_papers_thresholds_need_real_samples(tmp_path):
    f = File()
    with pytest.raises(HptqError, match="real samples"):
        api.optimize(f.save(tmp_path, classifier(f)), options=api.Options(preset="paper"))


def test_a_layer_left_in_float_is_named_where_there_are_no_samples(tmp_path):
    f = File()
    x = f.op("DEQUANTIZE", [f.input(1, 4, dtype="int8", codes=(0.1, 0))], (1, 4))
    y = f.op(
        "FULLY_CONNECTED", [f.op("ELU", [x], (1, 4)), f.normal(2, 4), None], (1, 2), name="last"
    )
    with pytest.warns(match="what layer 'last' reads"), pytest.raises(HptqError, match="samples"):
        api.compile(f.save(tmp_path, y), output=tmp_path / "out")


def residual_block(f, reach):
    """A convolution whose range ends at `reach`, and which is added to its input."""
    x, kind = f.input(1, 8, 8, 3, dtype="int8", codes=(0.031, 0)), {"dtype": "int8"}
    weights, scales = f.weights(f.normal(3, 3, 3, 3, deviation=0.2))
    operands = [x, weights, f.bias(np.zeros(3), scales * 0.031)]
    y = f.op(
        "CONV_2D", operands, (1, 8, 8, 3), ("Conv2D", window()), codes=(reach / 128, 0), **kind
    )
    return f.op("ADD", [x, y], (1, 8, 8, 3), ("Add", {}), codes=(0.05, 3), **kind)


@pytest.mark.parametrize(("reach", "is_fused"), [(6.0, True), (0.8, False)])
def test_a_clamp_stays_only_if_the_samples_press_against_it(reach, is_fused, tmp_path):
    f = File()
    path = f.save(tmp_path, residual_block(f, reach))
    package = api.compile(path, pictures(64), output=tmp_path / "out")
    assert (len(package.graph.of_type(ir.IntConv)[0].inputs) == 2) == is_fused
    assert fidelity(package, path, pictures(30, 2)) > 32


def test_a_16x8_file_keeps_its_width(tmp_path):
    f, kind = File(), {"dtype": "int16"}
    x = f.input(1, 192, codes=(2e-4, 0), **kind)
    for units, scale in ((16, 2e-4), (4, 3e-4)):
        weights, step = f.weights(
            f.normal(units, f.table.tensors[x].shape[1], deviation=0.08), None
        )
        operands = [x, weights, f.bias(f.normal(units), step * 2e-4, "int64")]
        x = f.op(
            "FULLY_CONNECTED",
            operands,
            (1, units),
            ("FullyConnected", {"quantizedBiasType": 4}),
            codes=(scale, 0),
            **kind,
        )
    path, samples = f.save(tmp_path, x), pictures(100).reshape(100, -1)
    package = api.compile(path, samples, output=tmp_path / "out")
    assert {tensor.grid.dtype for tensor in package.graph.tensors.values()} == {"int16"}
    assert fidelity(package, path, samples) > 40


def test_a_bias_with_its_weights_axis_is_taken_and_still_compared(tmp_path):
    f, right = File(), File()
    path = f.save(tmp_path, classifier(f, bias_axis=3))
    with pytest.raises(ValueError, match="quantized_dimension"):
        LiteRt(path)
    package = api.compile(path, pictures(64), output=tmp_path / "out")
    assert not any("not compared" in note for note in package.graph.notes)
    assert (
        fidelity(
            package, right.save(tmp_path, classifier(right), name="right.tflite"), pictures(50, 2)
        )
        > 25
    )


def test_weights_alone_in_int8_are_read_as_real_numbers(tmp_path):
    f = File()
    y = f.op(
        "FULLY_CONNECTED",
        [f.input(1, 192), f.weights(f.normal(6, 192), None)[0], f.normal(6)],
        (1, 6),
    )
    path, samples = f.save(tmp_path, y), pictures(100).reshape(100, -1)
    package = api.compile(path, samples, output=tmp_path / "out")
    runtime = LiteRt(path, "BUILTIN_WITHOUT_DEFAULT_DELEGATES")
    (name, got), *_ = api.run(package, samples).outputs.items()
    assert (
        package.graph.was_quantized
        and sqnr([runtime({"x": x[None]})[name] for x in samples], got) > 33
    )


def wake_word(f):
    """A depthwise filter over a cache in a resource variable, and an integer SVDF."""
    kind, start = {"dtype": "int8", "codes": (0.03, -7)}, Graph(f)
    zeros = start.constant(np.full((1, 3, 1, 8), -7, np.int8), codes=kind["codes"])
    start.op("ASSIGN_VARIABLE", [handle(start, "cache"), zeros], outputs=[])
    f.op("CALL_ONCE", [], (), ("CallOnce", {"initSubgraphIndex": start.number}), outputs=[])
    x, cache = f.input(1, 1, 1, 8, **kind), handle(f, "cache")
    parts = [f.op("READ_VARIABLE", [cache], (1, 3, 1, 8), **kind), x]
    recent = f.op("CONCATENATION", parts, (1, 4, 1, 8), ("Concatenation", {"axis": 1}), **kind)
    kept = f.op("SLICE", [recent, [0, 1, 0, 0], [1, 3, 1, 8]], (1, 3, 1, 8), **kind)
    f.op("ASSIGN_VARIABLE", [cache, kept], outputs=[])
    weights, scales = f.weights(f.normal(1, 4, 1, 8, deviation=0.4), axis=3)
    operands, options = (
        [recent, weights, f.bias(np.zeros(8), scales * 0.03)],
        window(padding=1, depthMultiplier=1),
    )
    y = f.op("DEPTHWISE_CONV_2D", operands, (1, 1, 1, 8), ("DepthwiseConv2D", options), **kind)
    y = f.op("RESHAPE", [y, [1, 8]], (1, 8), **kind)
    times = f.constant(np.rint(f.normal(4, 5) * 4000).astype(np.int16), codes=(1e-4, 0))
    state = f.tensor((1, 20), "int16", (2e-4, 0), variable=True)
    operands = [
        y,
        f.weights(f.normal(4, 8, deviation=0.3), None)[0],
        times,
        f.bias(f.normal(4), 2e-8),
        state,
    ]
    return f.op(
        "SVDF",
        operands,
        (1, 4),
        ("SVDF", {"rank": 1, "fusedActivationFunction": 1}),
        name="heard",
        **kind,
    )


@pytest.mark.parametrize("has_samples", [True, False])
def test_a_files_own_state_needs_no_flag(has_samples, tmp_path):
    f = File()
    path, sequences = f.save(tmp_path, wake_word(f)), f.normal(12, 40, 1, 1, 1, 8)
    package = api.compile(path, sequences[2:] if has_samples else None, output=tmp_path / "out")
    assert "model_step" in (tmp_path / "out/model.h").read_text()
    got = api.run(package, sequences[:2]).outputs["heard"]
    runs = zip((LiteRt(path), LiteRt(path)), sequences, strict=False)
    expected = [runtime({"x": x})["heard"] for runtime, steps in runs for x in steps]
    assert sqnr(expected, got.reshape(-1, 1, 4)) > 25
    assert api.evaluate(package, path, sequences[:2]).sqnr_db["heard"] == pytest.approx(
        sqnr(expected, got.reshape(-1, 1, 4)), abs=0.1
    )


def test_a_named_state_may_come_back_with_more_axes_and_other_codes(tmp_path):
    f, kind = File(), {"dtype": "int8"}
    x, h = f.input(1, 4, codes=(0.03, 0), **kind), f.input(1, 4, name="h", codes=(0.008, 3), **kind)
    total = f.op("ADD", [x, h], (1, 4), ("Add", {}), codes=(0.04, 0), **kind)
    new = f.op("TANH", [total], (1, 4), codes=(1 / 128, 0), **kind)
    following = f.op(
        "RESHAPE", [new, [1, 1, 4]], (1, 1, 4), name="next", codes=(1 / 128, 0), **kind
    )
    y = f.op("LOGISTIC", [total], (1, 4), name="y", codes=(1 / 256, -128), **kind)
    path, steps = f.save(tmp_path, y, following), f.normal(6, 50, 1, 4)
    with pytest.raises(HptqError, match="--state h=next"):
        api.compile(path, {"x": steps}, output=tmp_path / "out")
    package = api.compile(
        path, steps, output=tmp_path / "out", options=api.Options(states={"h": "next"})
    )
    runtime, expected = LiteRt(path), [{"next": np.zeros(4)}]
    for step in steps[0]:
        expected.append(runtime({"x": step, "h": expected[-1]["next"].reshape(1, 4)}))
    assert sqnr([x["y"] for x in expected[1:]], api.run(package, steps[:1]).outputs["y"][0]) > 32
