"""Whole compiles of models with tokens, classes, constants and fixed batches."""

import warnings

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from hptq_tvm import api, ir
from hptq_tvm.calibration import sqnr
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError, HptqWarning
from hptq_tvm.frontend import read_model
from tests.frontend.network import Network
from tests.frontend.test_pieces_of_operators import LATER, attend, padding

pytestmark = pytest.mark.needs("cc")
RNG = np.random.default_rng


def compiled(tmp_path, model, samples, **options):
    return api.compile(
        model, samples, output=tmp_path / "out", target="c", options=api.Options(**options)
    )


def compare(package, model, samples):
    """For each output, the witness's values and the package's."""
    source, got = read_model(model), api.run(package, samples).outputs
    rows = [
        source.run({k: x[i][None] for k, x in samples.items()})
        for i in range(len(got[source.outputs[0]]))
    ]
    return [(np.stack([row[name] for row in rows]), got[name]) for name in source.outputs]


def tokens(net, length, name="ids", kind=TensorProto.INT64):
    net.inputs.append(helper.make_tensor_value_info(name, kind, [1, length]))
    net.values[name] = np.ones((1, length), helper.tensor_dtype_to_np_dtype(kind))
    return name


def text_model(kind=TensorProto.INT64, words=1000):
    """The mean of the embeddings of the tokens that are not padding."""
    net = Network()
    ids = net("Cast", tokens(net, 8, kind=kind), to=TensorProto.INT64)
    kept = net("Cast", net("Not", net("Equal", ids, np.int64(0))), to=TensorProto.INT64)
    count = net("Cast", net("Clip", net("ReduceSum", kept, [1]), np.int64(1)), to=TensorProto.FLOAT)
    weights = net("Unsqueeze", net("Cast", kept, to=TensorProto.FLOAT), [2])
    words = net("Mul", net("Gather", net.normal(words, 12), ids), weights)
    net("Div", net("ReduceSum", words, [1], keepdims=0), count)
    return net.model()


def sentences(seed, count=64):
    lengths = RNG(seed).integers(1, 9, (count, 1))
    return {"ids": RNG(seed).integers(1, 1000, (count, 8)) * (np.arange(8) < lengths)}


@pytest.mark.parametrize("preset", ["best", "paper"])
@pytest.mark.parametrize("kind", [TensorProto.INT64, TensorProto.INT32, TensorProto.FLOAT])
def test_tokens_keep_their_numbers_and_words_that_no_sample_had_are_right(tmp_path, kind, preset):
    package = compiled(tmp_path, model := text_model(kind), sentences(0), preset=preset)
    assert package.graph["ids"].grid == ir.Quantizer(exponent=0, bits=16)
    ((expected, got),) = compare(package, model, sentences(1))
    assert sqnr(expected, got) > 24


def test_a_token_outside_the_table_is_refused_in_calibration_and_clamped_in_a_run(tmp_path):
    wrong = {"ids": np.array([[5] * 7 + [n] for n in (999, 1000, 30000)])}
    with pytest.raises(HptqError, match=r"sample 1 of input 'ids' holds 1000, .* from 0 to 999"):
        compiled(tmp_path, text_model(), wrong)
    package = compiled(tmp_path, text_model(), sentences(0))
    with pytest.warns(HptqWarning, match="holds 1000"):
        (got,) = api.run(package, wrong).outputs.values()
    assert np.array_equal(got[0], got[1]) and np.array_equal(got[0], got[2])


def test_a_vocabulary_beyond_16_bits_is_refused():
    with pytest.raises(HptqError, match="40,000 rows, and the limit is 32,768"):
        read_model(text_model(words=40_000))


def test_a_choice_between_two_tensors_and_a_computed_clip_are_right(tmp_path):
    net = Network()
    x, flags = net.input(1, 6), net("Cast", tokens(net, 6, "flags"), to=TensorProto.BOOL)
    chosen = net("Where", flags, net("Tanh", x), net("MatMul", x, net.normal(6, 6) / 2))
    clipped = net("Clip", x, net("ReduceMean", x, keepdims=0))
    model = net.model(chosen, clipped, net("OneHot", "flags", 3, [-1.0, 2.0]))
    samples = {"x": net.normal(200, 6), "flags": net.rng.integers(0, 3, (200, 6))}
    for expected, got in compare(compiled(tmp_path, model, samples), model, samples):
        assert sqnr(expected, got) > 30


def test_a_quotient_that_is_guarded_against_zero_and_a_test_for_zero_are_exact(tmp_path):
    net = Network()
    x, flags = net.input(1, 6), net.input(1, 6, name="flags")
    count = net("Mul", net("ReduceSum", flags), 3.0)
    mean = net("Where", net("Equal", count, 0.0), 0.0, net("Div", x, count))
    model = net.model(mean, net("Cast", net("Sub", 1.0, flags), to=TensorProto.BOOL))
    samples = {"x": net.normal(200, 6), "flags": np.float32(net.rng.random((200, 6)) < 0.2)}
    (expected, got), (wanted, truth) = compare(compiled(tmp_path, model, samples), model, samples)
    assert sqnr(expected, got) > 30 and np.array_equal(wanted, truth)
    assert not samples["flags"].any(axis=1).all()


@pytest.mark.parametrize("preset", ["best", "paper"])
def test_arithmetic_on_integers_is_exact(tmp_path, preset):
    net = Network()
    ids = tokens(net, 8)
    shifted = net("Sub", net("Mul", ids, np.int64(3)), np.arange(8) * 100)
    model = net.model(shifted, net("Gather", np.arange(1001) * 7, net("Add", ids, np.int64(1))))
    package = compiled(tmp_path, model, sentences(0), preset=preset)
    for expected, got in compare(package, model, sentences(1)):
        assert np.array_equal(expected, got)


def test_indices_pick_rows_of_a_tensor_that_varies(tmp_path):
    net = Network()
    net("Neg", net("Gather", net.input(1, 20, 4), tokens(net, 3), axis=1))
    samples = {"x": net.normal(64, 20, 4), "ids": net.rng.integers(0, 20, (64, 3))}
    package = compiled(tmp_path, net.model(), samples)
    assert sqnr(*compare(package, net.model(), samples)[0]) > 30


WEAK_MASKS = {
    "added": lambda net, x: net("Add", x, net("Mul", net("Sub", 1.0, padding(net)), -1e4)),
    "filled": lambda net, x: net("Where", LATER, -1e4, x),
}


@pytest.mark.parametrize("mask", WEAK_MASKS)
def test_attention_is_found_behind_a_mask_that_only_samples_show(tmp_path, mask):
    net = Network()
    attend(net, net.input(1, 6, 8), lambda scores: WEAK_MASKS[mask](net, scores))
    samples = {"x": net.normal(64, 6, 8), "mask": np.arange(6) < net.rng.integers(1, 7, (64, 1))}
    samples = {name: samples[name].astype("f") for name in net.sample}
    package = compiled(tmp_path, net.model(), samples)
    assert len(package.graph.of_type(ir.IntAttention)) == 1
    assert sqnr(*compare(package, net.model(), samples)[0]) > 28


def classifier(labels):
    key = "strings" if isinstance(labels[0], str) else "ints"
    zipped = {"classlabels_strings" if key == "strings" else "classlabels_int64s": labels}
    weights = RNG(0).normal(size=12).tolist()
    linear = {"coefficients": weights, "intercepts": [0.0, 0.5, -0.5], f"classlabels_{key}": labels}
    steps = [
        ("Scaler", ["x"], ["scaled"], {"offset": [100.0] * 4, "scale": [0.1] * 4}),
        (
            "LinearClassifier",
            ["scaled"],
            ["label", "scores"],
            {**linear, "post_transform": "LOGISTIC"},
        ),
        ("Normalizer", ["scores"], ["shares"], {"norm": "L1"}),
        ("ZipMap", ["shares"], ["rows"], zipped),
    ]
    nodes = [helper.make_node(*step, domain="ai.onnx.ml", **fields) for *step, fields in steps]
    outputs = list(map(helper.make_empty_tensor_value_info, ["label", "rows"]))
    graph = helper.make_graph(
        nodes, "", [helper.make_tensor_value_info("x", 1, [None, 4])], outputs
    )
    return helper.make_model(
        graph, opset_imports=[helper.make_opsetid("ai.onnx.ml", 1)], ir_version=8
    )


@pytest.mark.parametrize("labels", [[0, 1, 2], [700, -1, 3], ["pear", "apple", "fig"]])
def test_a_linear_classifier_gives_its_labels_as_integers_and_its_rows_as_an_array(
    tmp_path, labels
):
    model, samples = classifier(labels), {"x": RNG(0).normal(100, 10, (200, 4)).astype("f")}
    (wanted, label), (expected, rows) = compare(compiled(tmp_path, model, samples), model, samples)
    numbers = np.array([0, 1, 2] if isinstance(labels[0], str) else labels)
    assert np.array_equal(wanted, numbers[expected.argmax(axis=2)])
    assert label.dtype == np.int64 and np.mean(label == wanted) > 0.97
    assert rows.shape == (200, 1, 3) and sqnr(expected, rows) > 30


def test_a_tree_ensemble_is_refused_by_name():
    model = classifier([0, 1, 2])
    model.graph.node[1].op_type = "TreeEnsembleClassifier"
    with pytest.raises(HptqError, match="TreeEnsembleClassifier 'label': a tree ensemble"):
        read_model(model)


def test_statistics_that_are_inputs_are_named_and_can_be_made_constant(
    tmp_path, monkeypatch, capsys
):
    net = Network()
    x, mean, variance = (net.input(1, 3, name=name) for name in ("x", "n/Sub/y:0", "n/Sqrt/x:0"))
    net("MatMul", net("Div", net("Sub", x, mean), net("Sqrt", variance)), np.eye(3), name="y")
    monkeypatch.chdir(tmp_path)
    onnx.save(net.model(), "net.onnx")
    np.savez("data.npz", x=(samples := net.normal(64, 3)))
    np.save("mean.npy", [[1, 2, 3]])
    command = ["compile", "net.onnx", "-c", "data.npz", "--target", "c", "-o", "out"]
    assert main(command) == 2
    message = " ".join(capsys.readouterr().err.split())
    assert "Keras Normalization" in message and "--constant 'n/Sqrt/x:0=FILE.npy'" in message
    assert main([*command, "--constant", f"{mean}=mean.npy", "--constant", f"{variance}=4"]) == 0
    got = api.run("out", "data.npz").outputs["y"][:, 0]
    np.testing.assert_allclose(got, (samples - [1, 2, 3]) / 2, atol=0.05)
    assert api.evaluate("out", "net.onnx", "data.npz").sqnr_db["y"] > 30
    (tmp_path / "build.toml").write_text(
        f'version = 1\n[constants]\n"{mean}" = "mean.npy"\n"{variance}" = [4, 4, 4]\n'
    )
    assert main([*command, "--config", "build.toml"]) == 0
    assert np.array_equal(api.run("out", "data.npz").outputs["y"][:, 0], got)
    for wrong, words in [
        ("z=1", "no input 'z'"),
        (f"{mean}=1,2", "2 values do not fill"),
        (f"{mean}=none.npy", "cannot read none.npy"),
        (f"{mean}=high", "not a number"),
        (mean, "INPUT=VALUE"),
    ]:
        capsys.readouterr()
        assert main([*command, "--constant", wrong]) == 2
        assert words in " ".join(capsys.readouterr().err.split())


def batched(mixes=False):
    net = Network()
    x = net("Reshape", net.conv(net.input(4, 2, 4, 4), 4), [4, 4, 16])
    x = net("Concat", np.repeat(net.normal(1, 1, 16), 4, axis=0), x, axis=1)
    x = net("MatMul", net("Reshape", x, [20, 16]), net.normal(16, 2))
    x = net("Reshape", x, [4, -1], name="y" if not mixes else None)
    if mixes:
        net("Sub", x, net("ReduceMean", x, [0]), name="y")
    return net.model()


def test_a_fixed_batch_is_compiled_as_one_item(tmp_path):
    items = RNG(0).normal(size=(64, 2, 4, 4))
    package = compiled(tmp_path, batched(), items)
    assert [port.shape for port in package.graph.inputs + package.graph.outputs] == [
        (1, 2, 4, 4),
        (1, 10),
    ]
    assert any("a fixed 4, is compiled as 1" in note for note in package.graph.notes)
    assert api.evaluate(package, batched(), items).sqnr_db["y"] > 30


@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (batched(mixes=True), (64,), {}),
        (batched(), (16, 4), {}),
        (batched(), (64,), {"input_shapes": {"x": (4, 2, 4, 4)}}),
    ],
)
def test_a_batch_stays_if_its_items_mix_or_the_user_shows_that_it_is_wanted(
    tmp_path, model, shape, options
):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HptqWarning)
        package = compiled(tmp_path, model, RNG(0).normal(size=(*shape, 2, 4, 4)), **options)
    assert package.graph.inputs[0].shape == (4, 2, 4, 4)
    assert any("compiled whole" in note for note in package.graph.notes) != bool(options)


def test_the_samples_shapes_complete_a_refusal_so_that_its_cut_compiles(tmp_path):
    net = Network()
    x = net.conv(net.input(1, 3, 4, 4, declared=[1, 3, "h", "w"]), 4, name="features")
    net("Floor", net.conv(net("Resize", x, "", [1.0, 1, 2, 2], mode="cubic"), 2))
    with pytest.raises(HptqError, match=r"(?s)cubic.*Floor.*--outputs features$"):
        compiled(tmp_path, net.model(), net.normal(40, 3, 4, 4))
