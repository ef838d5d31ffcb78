import json

import numpy as np
import onnx
import onnx.parser
import pytest

from hptq_tvm import api
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError, HptqWarning

X = np.random.default_rng(0).normal(size=(200, 8)).astype(np.float32)


def negation(shape="1, 8", source="x"):
    header = '<ir_version: 8, opset_import: ["": 17]>'
    return onnx.parser.parse_model(
        f"{header} g (float[{shape}] {source}) => (float[{shape}] y) {{ y = Neg({source}) }}"
    )


def compiled(model, samples, folder):
    options = api.Options(preset="paper")
    return api.compile(model, samples, output=folder / "package", target="c", options=options)


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    return compiled(negation(), X, tmp_path_factory.mktemp("evaluate"))


@pytest.fixture(scope="module")
def outputs(package):
    return api.run(package, X).outputs["y"][:, 0]


def evaluate(package, **options):
    return api.evaluate(package, negation(), X, reference=True, **options)


def test_sqnr_is_the_variance_across_samples_over_the_squared_error(package, outputs):
    expected = 10 * np.log10(X.var(axis=0).mean() / np.mean((outputs + X) ** 2))
    assert api.evaluate(package, negation(), X).sqnr_db == {"y": pytest.approx(expected, abs=1e-3)}


def test_without_labels_the_float_answers_serve_and_it_says_so(package, outputs):
    result = evaluate(package)
    agreement = np.mean(outputs.argmax(axis=1) == X.argmin(axis=1))
    assert (result.scores["top-1"].float_model, result.scores["top-1"].integer_model) == (
        1,
        agreement,
    )
    assert "float model's answers serve as labels" in result.basis


def test_labels_score_both_models(package, outputs):
    labels = np.concatenate([X[:150].argmin(axis=1), X[150:].argmax(axis=1)])
    scores = evaluate(package, labels=labels).scores
    assert scores["top-1"].float_model == scores["top-5"].float_model == 0.75
    assert scores["top-1"].integer_model == np.mean(outputs.argmax(axis=1) == labels)


@pytest.mark.parametrize("labels", [X[:, 0], X[:5, 0]], ids=["not classes", "too few"])
def test_labels_that_were_only_found_cannot_cost_the_sqnr(labels, package, tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=labels)
    with pytest.warns(HptqWarning, match="label"):
        result = api.evaluate(package, negation(), tmp_path / "a.npz", reference=True)
    assert result.sqnr_db == evaluate(package).sqnr_db


def test_each_item_of_a_fixed_batch_is_scored(tmp_path):
    model = negation("4, 8")
    package = compiled(model, X, tmp_path)
    result = api.evaluate(package, model, X, labels=X.argmin(axis=1), reference=True)
    assert (result.samples, result.scores["top-1"].float_model) == (200, 1)


def test_outputs_that_no_decoder_suits_get_sqnr_alone(tmp_path):
    model, samples = negation("1, 2, 4"), X.reshape(-1, 2, 4)
    package = compiled(model, samples, tmp_path)
    assert api.evaluate(package, model, samples, reference=True).scores == {}
    with pytest.raises(HptqError, match="no decoder"):
        api.evaluate(package, model, samples, labels=np.zeros(200))


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("Did you mean 'top-5' or 'top-1'", {"metrics": ["top5"]}),
        ("Add one as a plugin", {"metrics": ["map"]}),
        ("of one task", {"metrics": ["pck"], "decoder": "class-scores"}),
        ("one output with rows and columns", {"metrics": ["miou"]}),
        ("3 labels for 200 samples", {"labels": [1, 2, 3]}),
    ],
)
def test_a_choice_that_cannot_work_is_explained(words, options, package):
    with pytest.raises(HptqError, match=words):
        evaluate(package, **options)


@pytest.mark.parametrize("other", [negation(source="z"), negation("1, 9")], ids=["name", "shape"])
def test_another_model_is_refused(other, package):
    with pytest.raises(HptqError, match="inputs"):
        api.evaluate(package, other, X, reference=True)


PLUGIN = """
from hptq_tvm.evaluation import Decoder, Metric
from hptq_tvm.hookspecs import hookimpl

@hookimpl
def hptq_decoders():
    return [
        Decoder(name="sign", task="sign", decode=lambda outputs, shape: outputs["y"][0, 0] > 0),
        Decoder(name="other", task="sign", decode=lambda outputs, shape: outputs["boxes"]),
    ]

@hookimpl
def hptq_metrics():
    share = lambda answers, labels: sum(answers) / len(answers)
    return [Metric(name="positive", task="sign", score=share, as_label=bool)]
"""


@pytest.fixture
def command(package, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    onnx.save(negation(), "model.onnx")
    np.savez("test.npz", x=X, labels=X.argmin(axis=1))
    (tmp_path / "mine.py").write_text(PLUGIN)
    words = ["eval", str(package.path), "--model", "model.onnx", "-i", "test.npz", "--reference"]
    return lambda *more: main([*words, *more])


def test_the_command_finds_labels_and_writes_the_report(command, capsys, tmp_path):
    assert command("--report", "report.html") == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")):
        assert "100.00%" in text and "200 samples. The labels are from test.npz." in text


def test_a_plugins_decoder_and_metric_reach_the_json(command, capsys):
    assert command("-p", "mine.py", "--decoder", "sign", "--json") == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["scores"]["positive"]["float_model"] == np.mean(X[:, 0] < 0)


def test_a_metric_with_two_decoders_asks_which(command, capsys):
    assert command("-p", "mine.py", "--metric", "positive") == 2
    assert "one of: sign, other" in capsys.readouterr().err


def test_a_decoder_for_another_model_is_named_without_a_traceback(command, capsys):
    assert command("-p", "mine.py", "--decoder", "other") == 2
    assert "Decoder 'other'" in capsys.readouterr().err


def class_folders(root, samples, names):
    for index, (sample, name) in enumerate(zip(samples, names, strict=True)):
        (root / name).mkdir(parents=True, exist_ok=True)
        np.save(root / name / f"{index}.npy", sample[None])
    return root


def test_a_missing_class_folder_is_refused_until_the_classes_are_named(command, capsys, tmp_path):
    names, samples = np.array(list("hgfedcba")), X[X.argmin(axis=1) != 1][:40]
    class_folders(tmp_path / "set", samples, names[samples.argmin(axis=1)])
    (tmp_path / "classes.txt").write_text("\n".join(names))
    assert command("-i", "set") == 2
    assert "7 class folders, and the model has 8" in capsys.readouterr().err
    for flags, labels in ((["--classes", "classes.txt"], "set"), (["--no-labels"], None)):
        assert command("-i", "set", "--json", *flags) == 0
        printed = json.loads(capsys.readouterr().out)
        assert (printed["scores"]["top-1"]["float_model"], printed["labels"]) == (1, labels)


def test_classes_without_labels_are_refused(package):
    with pytest.raises(HptqError, match="there are none"):
        evaluate(package, classes=list("abcdefgh"))


@pytest.mark.parametrize(("decoder", "edge"), [("binary-logit", 0), ("binary-probability", 0.5)])
def test_one_value_tells_two_classes_apart(decoder, edge, tmp_path):
    model, values = negation("1, 1"), edge + np.float32([[-0.4], [-0.1], [0.1], [0.2], [0.3]])
    package = compiled(model, -np.linspace(-1, 1, 64)[:, None], tmp_path)
    folder = class_folders(tmp_path / "set", -values, ["well", "well", "ill", "ill", "well"])
    options = {"classes": ["well", "ill"], "reference": True}
    result = api.evaluate(package, model, folder, decoder=decoder, **options)
    assert result.scores["top-1"].float_model == 0.8
    with pytest.raises(HptqError, match=decoder):
        api.evaluate(package, model, folder, metrics=["top-1"], **options)


def test_the_export_command_writes_a_valid_model(package, tmp_path):
    assert main(["export", str(package.path), "-o", str(tmp_path / "qdq.onnx")]) == 0
    onnx.checker.check_model(tmp_path / "qdq.onnx", full_check=True)
