"""Ranges that hold on samples which are unlike the calibration's, within the inputs' ranges."""

from dataclasses import replace

import numpy as np
import pytest

from hptq_refine.keep_better import plainly_quantized
from hptq_refine.sampling import Selection
from hptq_tvm import ir
from hptq_tvm.errors import HptqWarning
from hptq_tvm.pipeline import parse_pipeline
from hptq_tvm.testing import Builder, small_network
from tests.plugins.refine.running import (
    calibrating,
    decibels,
    outputs,
    preset,
    run,
    spread_conv,
    sqnr,
    undoing,
)

RNG = np.random.default_rng


def as_samples(values):
    """Of (sample, row, column, channel), or of a table."""
    values = values.reshape(len(values), 1, 1, -1) if values.ndim == 2 else values
    return [{"x": x[None].astype(np.float32)} for x in values]


def perceptron(inputs, first=None, last=None, bias=None):
    b = Builder()
    hidden = b.conv(b.input(1, 1, inputs), 32, activation="relu", **(first or {}))
    return b.graph(b.conv(hidden, 3, **({} if last is None else {"weight": last, "bias": bias})))


def on_new(graph, calibration, new, passes=None):
    return sqnr(graph, run(graph, passes or preset(), as_samples(calibration)), as_samples(new))


@pytest.mark.parametrize("period", [2, 4, 8])
def test_a_class_that_takes_turns_is_seen(period):
    values = RNG(0).uniform(-1, 1, (1056, 8))
    values[np.arange(len(values)) % period != period - 1] *= 0.1
    assert on_new(perceptron(8), values[:1024], values[1024:]) > 30


def test_the_samples_that_try_a_fit_are_of_every_class():
    with calibrating(perceptron(2), as_samples(np.zeros((256, 2)))):
        selection = Selection.of(256)
    assert len(set(np.compress(selection.aside, selection.numbers) % 8)) > 5


def test_one_late_sample_off_the_grid_rules_it_out():
    values = RNG(0).integers(-20, 21, (200, 8)) / 20
    values[199] = RNG(1).uniform(-2, 2, 8)
    assert not run(perceptron(8), "exact-inputs", as_samples(values))["x"].exact
    assert run(perceptron(8), "exact-inputs", as_samples(values[:199]))["x"].exact


@pytest.mark.parametrize("resting", [[2], [0, 1]])
def test_axes_that_rested_may_move_as_the_others_did(resting):
    b = Builder()
    apart = b.depthwise(b.input(1, 16, 3), activation="relu")
    graph = b.graph(b.conv(b.conv(apart, 8, activation="relu"), 4))
    values = RNG(0).uniform(-1, 1, (96, 1, 16, 3))
    values[:64, ..., resting] *= 0.01
    assert on_new(graph, values[:64], 0.8 * values[64:]) > 28
    assert on_new(graph, values[:64], 0.8 * values[64:], preset(without=["insure-ranges"])) < 15


def test_a_category_never_seen_works_beside_columns_in_large_units():
    rng = RNG(0)
    kinds = np.concatenate([rng.integers(0, 4, 128), rng.integers(0, 8, 64)])
    units = np.array([1e4] * 4 + [1] * 8)
    values = np.hstack([rng.normal(size=(192, 4)), np.eye(8)[kinds]]) * units
    graph = perceptron(12, {"weight": rng.normal(size=(32, 12)) / units / 3})
    assert on_new(graph, values[:128], values[128:]) > 28


def test_filters_that_compare_colours_work_after_grey_pictures():
    b = Builder()
    weight = b.rng.normal(size=(8, 3))
    weight[:4] -= weight[:4].mean(axis=1, keepdims=True)
    colours = b.conv(b.input(8, 8, 3), 8, weight=weight, bias=np.zeros(8), activation="relu")
    graph = b.graph(b.conv(b.depthwise(colours, activation="relu"), 4))
    values = RNG(0).uniform(size=(96, 8, 8, 3))
    grey = values[..., :1].repeat(3, axis=3)
    assert on_new(graph, grey[:64], (values + grey)[64:] / 2) > 24


def test_filters_for_high_tones_work_after_low_ones():
    b = Builder()
    taps = np.array([[1, 1, 1], [1, 0, -1], [-1, 2, -1]]) / 2
    window = ir.Window(size=(1, 3))
    bands = b.conv(b.input(1, 64, 1), 3, weight=taps, bias=np.zeros(3), window=window)
    graph = b.graph(b.conv(bands, 4))

    def tones(highest, seed):
        pitch, phase = RNG(seed).uniform(0, [highest, 6.3], (64, 2)).T[..., None]
        return np.sin(pitch * np.arange(64) + phase)[:, None, :, None]

    assert on_new(graph, tones(0.2, 0), tones(0.7, 1)) > 28


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_glitch_is_named_and_sets_no_range(unit):
    rng, units = RNG(0), np.array([unit] + [1] * 15)
    values = rng.uniform(-1, 1, (160, 16)) * units
    values[37, 0] = 500 * unit
    graph = perceptron(16, {"weight": rng.normal(size=(32, 16)) / units / 3})
    with pytest.warns(HptqWarning, match="sample 37, as a glitch"):
        assert on_new(graph, values[:128], values[128:]) > 30


def test_a_rare_class_is_no_glitch():
    values = RNG(0).uniform(-1, 1, (256, 16))
    values[::64] *= 10
    assert run(perceptron(16), "drop-glitches", as_samples(values)).roles is None


@pytest.mark.parametrize(("columns", "smallest"), [(1500, 1e-3), (8, 1e-9)])
def test_columns_keep_their_own_units_at_any_size(columns, smallest):
    rng, units = RNG(0), np.geomspace(1, smallest, columns)
    values = rng.uniform(-1, 1, (96, columns)) * units
    graph = perceptron(columns, {"weight": rng.normal(size=(32, columns)) / units / columns**0.5})
    assert on_new(graph, values[:64], values[64:]) > 28


def test_columns_of_one_unit_get_one_scale():
    port = run(perceptron(40), preset()).inputs[0]
    assert len(set(port.scale)) == len(set(port.offset)) == 1


@pytest.mark.parametrize("name", ["best", "int8"])
def test_each_output_column_is_fine_in_its_own_units(name):
    weight = RNG(0).normal(size=(3, 32)) * np.array([[1e-4], [1], [50]])
    graph = perceptron(8, last=weight, bias=[0, 15, 101325])
    ((exact, got),) = outputs(graph, run(graph, preset(name)))
    assert min(decibels(exact[..., c], got[..., c]) for c in range(3)) > 28


def test_class_scores_keep_one_scale_so_that_their_codes_keep_their_order():
    scale = run(perceptron(8), preset("int8")).outputs[0].scale
    assert scale is None or len(set(scale)) == 1


def test_the_weights_before_a_logarithm_keep_its_argument_positive():
    b = Builder()
    square = ir.Activation(function=ir.Function(program="mul %0 %0"))
    logarithm = ir.Activation(function=ir.Function(program="add %0 0.001; log %1"))
    power = b.conv(b.input(1, 8, 8), 8, bias=np.zeros(8), activation=square)
    sums = np.kron(np.eye(2), np.ones(4))
    bands = b.conv(power, 2, weight=sums, bias=np.zeros(2), activation=logarithm)
    graph, rng = b.graph(b.conv(bands, 2)), RNG(0)
    values = rng.normal(size=(160, 1, 8, 8)) * np.exp(rng.normal(-2, 0.7, (160, 1, 1, 1)))
    result = run(graph, [*parse_pipeline("hold-aside"), *preset()], as_samples(values[:128]))
    assert result.producer(bands).quantized_weight.min() == 0
    assert sqnr(graph, result, as_samples(values[128:])) > 24


def _fitted_with_some_aside(graph):
    return run(graph, [*parse_pipeline("hold-aside"), *preset(without=["keep-better"])])


def test_a_rare_case_among_the_samples_held_aside_is_covered_and_charged():
    graph, values = perceptron(8), RNG(0).uniform(-1, 1, (96, 8))
    passes = [*parse_pipeline("hold-aside"), *preset()]
    usual = run(graph, passes, as_samples(values[:64]))
    values[usual.roles.aside[0]] *= 5
    result = run(graph, passes, as_samples(values[:64]))
    alike = as_samples(values[usual.roles.aside[0]] * np.linspace(0, 1, 16)[:, None])
    assert sqnr(graph, result, alike) > max(sqnr(graph, usual, alike) + 12, 18)
    assert result.roles.surprise[0] > 0.01 > sum(usual.roles.surprise)


def test_the_plain_quantization_costs_the_same_and_is_sound():
    graph = small_network()
    fitted = _fitted_with_some_aside(graph)
    with calibrating(graph):
        plain = plainly_quantized(fitted)
    assert [t.grid.bits for t in plain.tensors.values()] == [
        t.grid.bits for t in fitted.tensors.values()
    ]
    assert sqnr(graph, plain) > sqnr(graph, run(graph, preset("paper"))) - 2


def test_the_plain_quantization_is_kept_only_where_it_is_better():
    b = Builder()
    spread, gains = spread_conv(b, b.input(4, 4, 8), 16, 100, activation="relu")
    graph = b.graph(undoing(b, spread, gains))
    fitted = _fitted_with_some_aside(graph)
    assert run(fitted, "keep-better") is fitted
    graph = perceptron(8)
    fitted = _fitted_with_some_aside(graph)
    hidden = fitted[fitted.nodes[0].output]
    narrow = replace(hidden.grid, exponent=hidden.grid.exponent - 3)
    clipping = fitted.update(tensors=[replace(hidden, quantizer=narrow)])
    result = run(clipping, "keep-better")
    assert "plain quantization" in result.notes[-1]
    assert sqnr(graph, clipping) < 15 < 25 < sqnr(graph, result)
