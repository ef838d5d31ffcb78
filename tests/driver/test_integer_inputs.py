"""An input of an integer type keeps that type, from its samples to the package."""

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper
from PIL import Image

from hptq_tvm import api, plugins, reference
from hptq_tvm.errors import HptqError, HptqWarning
from tests.frontend.network import Network

SHAPE = (1, 6, 6, 3)


def model_of(kind, mean=0.0, std=1.0):
    """Cast, normalize, and a padded convolution. The second result computes it in numpy."""
    net = Network()
    x = net("Div", net("Sub", net("Cast", net.input(*SHAPE), to=TensorProto.FLOAT), mean), std)
    weight = net.normal(4, 3, 3, 3)
    net("Conv", net("Transpose", x, perm=[0, 3, 1, 2]), weight, pads=[1] * 4, name="y")
    net.inputs[0].type.tensor_type.elem_type = helper.np_dtype_to_tensor_dtype(np.dtype(kind))

    def exact(values):
        padded = np.pad((values.astype(float) - mean) / std, [(0, 0), (1, 1), (1, 1), (0, 0)])
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (1, 2))
        return np.einsum("nrcikl,oikl->norc", windows, weight)

    return net.model(), exact


def values_of(kind, low, high):
    return np.random.default_rng(0).integers(low, high + 1, (80, *SHAPE[1:])).astype(kind)


def sqnr(expected, found):
    return 10 * np.log10(expected.var() / np.mean((expected - found.reshape(expected.shape)) ** 2))


def integer_outputs(graph, values):
    return np.stack([reference.run(graph, {"x": x[None]})["y"] for x in values])


def saved(pixels, folder):
    for number, picture in enumerate(pixels):
        Image.fromarray(picture).save(folder / f"{number:03}.png")
    return folder


@pytest.mark.parametrize("preset", plugins.offers("hptq_presets"))
@pytest.mark.parametrize(
    ("kind", "low", "high", "mean", "std", "stored"),
    [
        ("uint8", 0, 255, [123.7, 116.3, 103.5], [58.4, 57.1, 57.4], "uint8"),
        ("uint8", 0, 3, 1.5, 1.0, "uint8"),  # The padding lies far between two codes.
        ("uint8", 0, 255, -100.0, 100.0, "uint8"),  # The padding lies below the codes.
        ("int8", -128, 127, 0.0, 128.0, "int8"),
        ("int8", 0, 100, 200.0, 128.0, "int8"),
        ("int16", -20000, 20000, 0.0, 32768.0, "int16"),
        ("bool", 0, 1, 0.5, 0.5, "uint8"),
    ],
)
def test_the_codes_are_the_values(preset, kind, low, high, mean, std, stored):
    (model, exact), values = model_of(kind, mean, std), values_of(kind, low, high)
    options = api.Options(preset=preset)
    graph = api.optimize(model, values[:64], options=options)
    (codes,) = reference.quantize_inputs(graph, {"x": values[64:65]}).values()
    assert codes.dtype == stored
    np.testing.assert_array_equal(codes.ravel(), values[64].ravel())
    twin = api.optimize(model_of("float32", mean, std)[0], values[:64], options=options)
    own, as_float = (
        sqnr(exact(values[64:]), integer_outputs(g, values[64:])) for g in (graph, twin)
    )
    assert own > max(as_float - 1.5, 25)


@pytest.mark.parametrize("kind", ["uint16", "int32", "uint32", "int64"])
def test_a_wider_type_is_quantized_as_real_numbers_are(kind):
    (model, exact), values = model_of(kind, 0.0, 50000.0), values_of(kind, 0, 50000)
    graph = api.optimize(model, values[:64], options=api.Options(preset="best"))
    assert sqnr(exact(values[64:]), integer_outputs(graph, values[64:])) > 30


@pytest.mark.parametrize("kind", ["bool", "uint8", "int8", "int16", "uint16", "int32", "int64"])
def test_the_import_is_checked_without_samples(kind):
    assert api.optimize(model_of(kind)[0]).inputs[0].shape == SHAPE


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    ("kind", "source", "recipe"),
    [
        ("uint8", "pictures", None),
        ("uint8", "pictures", api.PictureRecipe(resize="stretch")),
        ("int32", "arrays", None),
    ],
)
def test_pictures_are_not_divided(kind, source, recipe, tmp_path):
    (model, exact), pixels = model_of(kind, 127.5, 127.5), values_of("uint8", 0, 255)
    (tmp_path / "pictures").mkdir()
    folder = saved(pixels, tmp_path / "pictures")
    calibration, options = (
        {"pictures": folder, "arrays": pixels}[source],
        api.Options(pictures=recipe),
    )
    api.compile(model, calibration, target="c", output=tmp_path / "package", options=options)
    assert sqnr(exact(pixels), api.run(tmp_path / "package", folder).outputs["y"]) > 30
    assert api.evaluate(tmp_path / "package", model, folder).sqnr_db["y"] > 30


@pytest.mark.parametrize(
    ("kind", "recipe", "advice"),
    [
        ("uint8", {"scale": 0.5}, "pixel 1 into 0.5.*--scale 1"),
        ("uint8", {"mean": 128}, "pixel 0 into -128"),
        ("int32", {"mean": 0.5, "std": 0.5}, "--scale 1"),
        ("int8", {}, "pixel 128 into 128.*--mean 128"),
        ("bool", {}, "arrays of 0 and 1"),
    ],
)
def test_a_recipe_must_give_values_of_the_type(kind, recipe, advice, tmp_path):
    folder = saved(values_of("uint8", 0, 255)[:2], tmp_path)
    options = api.Options(pictures=api.PictureRecipe(**recipe))
    for samples in (folder, None):
        with pytest.raises(HptqError, match=f"'x' is {kind}.*{advice}"):
            api.optimize(model_of(kind)[0], samples, options=options)


def test_the_export_takes_the_type_too(tmp_path):
    (model, exact), values = model_of("uint8", 128.0, 64.0), values_of("uint8", 0, 255)
    api.export(api.compile(model, values, target="c", output=tmp_path / "p"), tmp_path / "q.onnx")
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.x64quantprecision", "1")
    session = onnxruntime.InferenceSession(tmp_path / "q.onnx", options)
    found = np.stack([session.run(None, {"x": x[None]})[0] for x in values[:8]])
    assert sqnr(exact(values[:8]), found) > 30


def test_pictures_of_bytes_may_be_grey_in_calibration_and_colour_later():
    net = Network()
    weight = net.normal(8, 3, 1, 1) / 255
    weight[:4] -= weight[:4].mean(axis=1, keepdims=True)
    planes = net(
        "Transpose", net("Cast", net.input(*SHAPE), to=TensorProto.FLOAT), perm=[0, 3, 1, 2]
    )
    net("Conv", net("Relu", net("Conv", planes, weight)), net.normal(4, 8, 3, 3), name="y")
    net.inputs[0].type.tensor_type.elem_type = TensorProto.UINT8
    colour = values_of("uint8", 0, 255)
    grey = colour[..., :1].repeat(3, axis=3)
    graph = api.optimize(net.model(), grey, options=api.Options(preset="best"))
    session, new = (
        onnxruntime.InferenceSession(net.model().SerializeToString()),
        grey // 2 + colour // 2,
    )
    expected = np.stack([session.run(None, {"x": x[None]})[0] for x in new])
    assert sqnr(expected, integer_outputs(graph, new)) > 28


def test_a_spike_in_an_input_of_16_bits_sets_no_range():
    (model, _), values = model_of("int16"), values_of("int16", -50, 50)
    values[5, 0, 0, 0] = 32767
    with pytest.warns(HptqWarning, match="sample 5, as a glitch"):
        graph = api.optimize(model, values, options=api.Options(preset="int8"))
    assert sqnr(model_of("int16")[1](values[6:]), integer_outputs(graph, values[6:])) > 30


def test_pixels_less_128_suit_int8(tmp_path):
    options = api.Options(pictures=api.PictureRecipe(mean=128))
    folder = saved(values_of("uint8", 0, 255), tmp_path)
    assert api.optimize(model_of("int8")[0], folder, options=options).pictures.scale == 1


def test_pictures_for_16_bits_get_a_warning(tmp_path):
    with pytest.warns(HptqWarning, match="read as 8 bits"):
        api.optimize(model_of("uint16")[0], saved(values_of("uint8", 0, 255), tmp_path))


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    ("kind", "wrong"), [("uint8", 0.5), ("uint8", -1), ("int8", 128), ("int16", 2.5), ("bool", 2)]
)
def test_a_value_that_the_type_lacks_is_refused(kind, wrong, tmp_path):
    model, values = model_of(kind)[0], values_of("float32", 0, 1)
    api.compile(model, values, target="c", output=tmp_path / "package")
    values[70, 2, 3, 1] = wrong
    for use in (
        lambda: api.optimize(model, values),
        lambda: api.optimize(api.optimize(model), values),
        lambda: api.run(tmp_path / "package", values),
        lambda: api.evaluate(tmp_path / "package", model, values),
    ):
        with pytest.raises(HptqError, match=f"sample 70 holds {wrong}. Input 'x' is {kind}"):
            use()


@pytest.mark.needs("cc")
def test_a_float_input_that_was_calibrated_on_bytes_still_takes_fractions(tmp_path):
    (model, exact), values = model_of("float32"), values_of("float32", 0, 255)
    package = api.compile(model, values, target="c", output=tmp_path / "package")
    assert sqnr(exact(values * 0.9), api.run(package, values * 0.9).outputs["y"]) > 30
