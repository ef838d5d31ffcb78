import zipfile

import numpy as np
import onnx
import pytest

from hptq_tvm import plugins
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import read_model
from tests.frontend.network import Network


@pytest.fixture
def model():
    net = Network()
    x = net("Relu", net.conv(net.input(1, 3, 4, 4), 4, strides=[2, 1]))
    x = net("MaxPool", net.batch_norm(x), kernel_shape=[2, 2])
    net("Softmax", net("MatMul", net("Reshape", x, [1, -1]), net.normal(12, 2)))
    return net.model()


@pytest.fixture
def with_data(model, tmp_path):
    path = tmp_path / "folder" / "model.onnx"
    path.parent.mkdir()
    onnx.save(model, path, save_as_external_data=True, location="weights.bin", size_threshold=0)
    return path


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("m.onnx", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("m.onnx", b"\x1c\0\0\0TFL3" + bytes(40), "m.onnx is damaged"),
        ("m.onnx", b"\x89HDF\r\n\x1a\n" + bytes(40), "Keras"),
        ("m.onnx", b"\x80\x02\x8a\x0al\xfc\x9cF", "torch.onnx.export"),
        ("m.onnx", b"\n<!DOCTYPE html>", "web page"),
        ("m.safetensors", b"\x10" + bytes(7) + b"{}", "PyTorch"),
        ("m.pb", b"\x0a\x03abc", "TensorFlow"),
        ("m.onnx", b"", "empty"),
    ],
)
def test_another_format_is_recognised(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(HptqError, match=words):
        read_model(tmp_path / name)


@pytest.mark.parametrize(
    ("member", "words"), [("m/data.pkl", "PyTorch"), ("model.weights.h5", "Keras")]
)
def test_an_archive_is_recognised_by_its_members(tmp_path, member, words):
    with zipfile.ZipFile(tmp_path / "m.onnx", "w") as archive:
        archive.writestr(member, "")
    with pytest.raises(HptqError, match=words):
        read_model(tmp_path / "m.onnx")


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(HptqError, match=r"gone\.onnx.*No such file"):
        read_model(tmp_path / "gone.onnx")
    with pytest.raises(HptqError, match="is a folder"):
        read_model(tmp_path)


def test_a_file_cut_short_anywhere_is_refused(model, tmp_path):
    content, path = model.SerializeToString(), tmp_path / "model.onnx"
    for length in range(1, len(content), 3):
        path.write_bytes(content[:length])
        with pytest.raises(HptqError, match="truncated"):
            read_model(path)


def test_damaged_bytes_give_a_model_or_a_message(model, tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / "model.onnx", 0
    for _ in range(600):
        content = np.frombuffer(model.SerializeToString(), np.uint8).copy()
        content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        path.write_bytes(content.tobytes())
        try:
            read_model(path)
        except HptqError:
            refused += 1
    assert 100 < refused < 600


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "model.onnx").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(HptqError, match="limit"):
        read_model(tmp_path / "model.onnx")


def test_external_data_is_read(with_data):
    expected = onnx.numpy_helper.to_array(onnx.load(with_data).graph.initializer[0])
    weight = read_model(with_data).to_graph().nodes[0].weight
    np.testing.assert_array_equal(weight, expected.transpose(0, 2, 3, 1))


def test_external_data_that_is_short_or_missing_is_named(with_data):
    data = with_data.with_name("weights.bin")
    data.write_bytes(data.read_bytes()[:-1])
    with pytest.raises(HptqError, match=r"weights\.bin', which is truncated"):
        read_model(with_data)
    data.unlink()
    with pytest.raises(HptqError, match=r"weights\.bin', which is missing"):
        read_model(with_data)


@pytest.mark.parametrize("way", ["relative", "absolute", "link"])
def test_external_data_outside_the_folder_is_refused(with_data, tmp_path, way):
    outside = with_data.with_name("weights.bin").rename(tmp_path / "weights.bin")
    with_data.with_name("weights.bin").symlink_to(outside)
    model = onnx.load(with_data, load_external_data=False)
    location = {"relative": "../weights.bin", "absolute": str(outside), "link": "weights.bin"}[way]
    model.graph.initializer[0].external_data[0].value = location
    with_data.write_bytes(model.SerializeToString())
    with pytest.raises(HptqError, match="outside the model's folder"):
        read_model(with_data)


def test_external_weights_past_the_limit_are_refused_unread(with_data):
    model = onnx.load(with_data, load_external_data=False)
    model.graph.initializer[0].dims[0] = 10**9
    with_data.write_bytes(model.SerializeToString())
    with pytest.raises(HptqError, match="weights; the limit"):
        read_model(with_data)


PLUGIN = """
import onnx
from hptq_tvm.hookspecs import hookimpl

@hookimpl
def hptq_frontends():
    return {".text": lambda path: onnx.parser.parse_model(path.read_text())}
"""


def test_a_plugin_reads_files_of_its_suffix(model, tmp_path):
    (tmp_path / "reader.py").write_text(PLUGIN)
    (tmp_path / "good.text").write_text(onnx.printer.to_text(model))
    (tmp_path / "bad.text").write_text("?")
    with plugins.using(str(tmp_path / "reader.py")):
        assert read_model(tmp_path / "good.text").inputs == {"x": (1, 3, 4, 4)}
        with pytest.raises(HptqError, match=r"reader\.py' cannot read .*bad\.text"):
            read_model(tmp_path / "bad.text")
