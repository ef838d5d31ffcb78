from dataclasses import replace

import numpy as np
import pytest

from hptq_refine.exact_inputs import find_lattice
from hptq_tvm import ir, reference
from hptq_tvm.testing import Builder, assert_keeps_float_function
from tests.plugins.refine.running import preset, run

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
PIXELS = np.random.default_rng(0).integers(0, 256, (16, 1, 8, 8, 3))


def _normalized(pixels):
    return [{"x": ((picture / 255 - MEAN) / STD).astype(np.float32)} for picture in pixels]


def _from_files(graph):
    recipe = ir.Pictures(resize="crop", scale=1 / 255, mean=MEAN, std=STD, bgr=False, inputs=("x",))
    return replace(graph, pictures=recipe)


def _network(first=lambda b, x: x):
    b = Builder()
    return b.graph(b.conv(first(b, b.input(8, 8, 3)), 4, size=3))


def _codes(graph, samples):
    return [reference.quantize_inputs(graph, s)[graph.inputs[0].tensor][None] for s in samples]


def test_normalized_arrays_go_in_as_their_pixels():
    graph, samples = _network(), _normalized(PIXELS)
    result = run(graph, preset(), samples)
    np.testing.assert_array_equal(_codes(result, samples), PIXELS)
    assert_keeps_float_function(graph, result, samples[:2])


@pytest.mark.parametrize(
    "first",
    [lambda b, x: x, lambda b, x: b.pool("max", x, 2), lambda b, x: b.map(x, "swish")],
    ids=["conv", "pool", "table"],
)
def test_pictures_go_in_as_pixels_however_dark_the_samples(first):
    graph = _from_files(_network(first))
    result = run(graph, preset(), _normalized(PIXELS // 7 + 20))
    np.testing.assert_array_equal(_codes(result, _normalized(PIXELS)), PIXELS)
    assert_keeps_float_function(graph, result)


def test_data_on_no_grid_are_left_alone():
    result = run(_network(), "exact-inputs")
    assert result.inputs[0].scale is None
    assert result["x"].quantizer is None


def test_a_grid_that_cannot_hold_the_padding_is_not_taken():
    samples = [{"x": (picture + 1000).astype(np.float32)} for picture in PIXELS]
    assert run(_network(), "exact-inputs", samples)["x"].quantizer is None


@pytest.mark.parametrize(
    ("levels", "step", "origin"),
    [
        ((np.arange(256) - 83) * 0.5847, 0.5847, -83 * 0.5847),
        (np.arange(0, 240) / 255, 1 / 255, 0),
        (np.arange(3, 240) / 127.5 - 1, 1 / 127.5, -1),
        (np.arange(0, 256, 51), 1, 0),
        (np.array([0, 1]), 1 / 255, 0),
        ((np.arange(256) / 127.5 - 1).astype(np.float16), 1 / 127.5, -1),
    ],
)
def test_the_grid_is_recovered_from_its_levels(levels, step, origin):
    found = find_lattice(levels.astype(np.float32), count=10_000)
    assert found == pytest.approx((step, origin), rel=1e-5, abs=1e-6)


def test_a_few_values_make_no_grid():
    assert find_lattice(np.array([0.1, 0.4, 0.7]), count=3) is None
