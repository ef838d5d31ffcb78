"""A file that cannot be compiled gets a message that names the cause."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hptq_tflite import arithmetic, translator, witness
from hptq_tvm import api, plugins
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError, HptqWarning
from hptq_tvm.frontend import read_model
from tests.plugins.tflite.files import File, Graph, classifier


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    f = File()
    return f.save(tmp_path_factory.mktemp("tflite"), classifier(f)).read_bytes()


def refusal(path):
    with pytest.raises(HptqError) as caught:
        api.optimize(path)
    assert str(path) in str(caught.value)
    return str(caught.value)


def test_a_file_that_is_cut_short_anywhere_is_refused(content, tmp_path):
    for length in range(8, len(content) - 8, 97):
        (tmp_path / "cut.tflite").write_bytes(content[:length])
        assert "is damaged" in refusal(tmp_path / "cut.tflite")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"<!DOCTYPE html>", "lacks the mark TFL3"),
        (b"\xff\xff\xff\x7fTFL3" + bytes(64), "an offset in its header leads outside"),
    ],
)
def test_what_is_no_model_exits_with_2(given, words, tmp_path, capsys):
    (tmp_path / "m.tflite").write_bytes(given)
    assert main(["compile", str(tmp_path / "m.tflite"), "-o", str(tmp_path / "out")]) == 2
    assert words in " ".join(capsys.readouterr().err.split()) and not (tmp_path / "out").exists()


DAMAGE = {
    "refers to tensor 99": lambda f: f.table.operators[0].inputs.append(99),
    "refers to buffer 99": lambda f: setattr(f.table.tensors[1], "buffer", 99),
    "refers to operator code 99": lambda f: setattr(f.table.operators[1], "opcodeIndex", 99),
    "an offset in buffer 1 leads outside": lambda f: vars(f.model.buffers[1]).update(
        offset=1 << 20, size=8
    ),
    "do not fit int8 of the shape": lambda f: f.table.tensors[1].shape.append(2),
    "has the shape [1, 8, 8, 3, 1073741824]": lambda f: f.table.tensors[0].shape.append(1 << 30),
    "fit none of its axes": lambda f: f.table.tensors[1].quantization.scale.pop(),
    "negative or no number": lambda f: setattr(f.table.tensors[0].quantization, "scale", [np.nan]),
    "with the zero point 300": lambda f: setattr(
        f.table.tensors[0].quantization, "zeroPoint", [300]
    ),
    "read before anything writes it": lambda f: f.table.operators.reverse(),
    "written twice": lambda f: f.table.operators.append(f.table.operators[0]),
    "a stride or a dilation below 1": lambda f: setattr(
        f.table.operators[0].builtinOptions, "strideW", 0
    ),
}


@pytest.mark.parametrize("words", DAMAGE)
def test_damage_is_named(words, tmp_path):
    f = File()
    result = classifier(f)
    DAMAGE[words](f)
    assert words in refusal(f.save(tmp_path, result))


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("FlexErf", "Flex operator"),
        ("TFLite_Detection_PostProcess", "custom operator"),
        ("edgetpu-custom-op", "compiled for an Edge TPU"),
        ("ethos-u", "went into Vela"),
    ],
)
def test_an_operator_that_the_file_does_not_define_is_named(kind, words, tmp_path):
    f = File()
    message = refusal(f.save(tmp_path, f.op(kind, [classifier(f)], (1, 4), custom=b"\0")))
    assert kind in message and words in message


def test_the_suggested_cut_before_a_custom_operator_is_still_compared(tmp_path):
    f = File()
    path = f.save(tmp_path, f.op("Acme", [classifier(f)], (1, 4), custom=b"\0"))
    assert "--outputs scores" in refusal(path)
    graph = api.optimize(path, options=api.Options(outputs=["scores"]))
    assert graph.outputs[0].codes.dtype == "int8" and not graph.notes


def test_a_builtin_with_no_counterpart_is_named(tmp_path):
    f = File()
    outputs = [f.tensor((1, 2)), f.tensor((1, 2), "int32")]
    path = f.save(tmp_path, *f.op("TOPK_V2", [f.input(1, 8), 2], outputs=outputs))
    assert "TOPK_V2 't0': this operator is not compiled" in refusal(path)


def test_subgraphs_that_call_one_another_are_refused(tmp_path):
    f = File()
    inner, options = Graph(f), ("If", {"thenSubgraphIndex": 1, "elseSubgraphIndex": 1})
    inner.gives(inner.op("IF", [[True], inner.input(1, 2)], (1, 2), options))
    assert "in a circle" in refusal(
        f.save(tmp_path, f.op("IF", [[True], f.input(1, 2)], (1, 2), options))
    )


@settings(max_examples=150)
@given(st.data())
def test_a_mutated_file_is_imported_or_refused(content, tmp_path_factory, data):
    mutated = bytearray(content)
    for _ in range(data.draw(st.integers(1, 4))):
        mutated[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    (path := tmp_path_factory.getbasetemp() / "mutated.tflite").write_bytes(mutated)
    try:
        model = read_model(path)
        graph = model.to_graph(model.inputs)
    except HptqError as error:
        assert str(path) in str(error)
    else:
        assert [port.name for port in graph.outputs] == list(model.outputs)


def test_a_wrong_translation_is_caught_behind_the_files_rounding(monkeypatch, tmp_path):
    f = File()
    path = f.save(tmp_path, classifier(f))

    def too_warm(call):
        call.operator = replace(call.operator, options={"Beta": 0.7})
        return arithmetic.RULES["SOFTMAX"](call)

    monkeypatch.setitem(translator.RULES, "SOFTMAX", too_warm)
    assert "tensor 'scores' differs from that of LiteRT" in refusal(path)


@pytest.mark.needs("cc")
def test_without_litert_the_compile_goes_on_and_says_so(monkeypatch, tmp_path):
    f = File()
    path, samples = f.save(tmp_path, classifier(f)), f.normal(64, 8, 8, 3)
    monkeypatch.setattr(witness, "find_spec", lambda _: None)
    with pytest.warns(HptqWarning, match="not compared with LiteRT. It is not installed"):
        package = api.compile(path, samples, output=tmp_path / "out")
    assert "The import was not compared with LiteRT." in package.graph.notes
    with pytest.warns(HptqWarning, match="not compared"):
        assert api.evaluate(package, path, samples).sqnr_db["scores"] > 30


def test_a_file_is_known_by_its_mark_under_any_name(content, tmp_path):
    (tmp_path / "model.bin").write_bytes(content)
    assert read_model(tmp_path / "model.bin").witness == "LiteRT"
    with plugins.using("no:tflite"), pytest.raises(HptqError, match="plugin 'tflite'"):
        read_model(tmp_path / "model.bin")


def test_a_users_own_reader_of_tflite_files_still_comes_first(content, tmp_path):
    (tmp_path / "m.tflite").write_bytes(content)
    (tmp_path / "mine.py").write_text(
        "from hptq_tvm.hookspecs import hookimpl\n"
        "@hookimpl\n"
        "def hptq_frontends(): return {'.tflite': lambda path: 1 / 0}\n"
    )
    with warnings.catch_warnings(action="error"), plugins.using(str(tmp_path / "mine.py")):
        assert "ZeroDivisionError" in refusal(tmp_path / "m.tflite")
