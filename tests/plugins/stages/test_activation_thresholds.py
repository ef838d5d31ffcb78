import warnings
from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import ir
from hptq_tvm.errors import HptqError, HptqWarning
from hptq_tvm.testing import Builder
from tests.plugins.stages.running import THRESHOLDS, pad_below, reshape, row, run, with_setting


def grid_for(values, options=""):
    b = Builder()
    b.softmax(b.input(1, 1, len(values)))
    return run(b.graph(), THRESHOLDS + f"{{{options}}}", [row(*values)])["x"].grid


def best_threshold(values, power):
    """The paper's search on the values themselves."""

    def error(t):
        step = t / 128
        return np.mean(np.abs(np.clip(np.round(values / step), -128, 127) * step - values) ** power)

    return min((2.0**n for n in range(-4, 9)), key=error)


TAILED = np.append(np.random.default_rng(0).uniform(-0.9, 0.9, 50_000), [2.6, -4.4])


@pytest.mark.parametrize(
    ("options", "power", "threshold"),
    [("error=mae", 1, 1), ("error=mse", 2, 4), ("error=lp p=4", 4, 8)],
)
def test_the_threshold_minimizes_the_error(options, power, threshold):
    assert grid_for(TAILED, options).threshold == best_threshold(TAILED, power) == threshold


def test_no_clipping_takes_the_next_power_of_two():
    assert grid_for(TAILED, "error=no-clipping").threshold == 8


def test_kl_clips_a_thin_tail_but_not_the_bulk():
    assert 1 <= grid_for(TAILED, "error=kl").threshold < 8


def test_n_limits_the_halvings():
    assert grid_for(TAILED, "error=mae n=1").threshold == 4


def test_values_that_pile_up_at_a_power_of_two_get_the_threshold_above_it():
    assert grid_for([0, 1, 1, 1]) == ir.Quantizer(exponent=-7, signed=False)


def test_a_tensor_is_signed_only_if_it_was_negative_or_is_wide():
    values = np.linspace(0, 0.9, 500)
    assert grid_for(values) == ir.Quantizer(exponent=-8, signed=False)
    assert grid_for(values - 0.01) == ir.Quantizer(exponent=-7)
    assert grid_for(values, "bits=16") == ir.Quantizer(exponent=-15, bits=16)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("error=mes", "Did you mean 'mse'"),
        ("n=-1", "0 to 64"),
        ("p=0", "positive"),
        ("bits=4", "16"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(HptqError, match=message):
        grid_for([1], options)


def test_what_picks_values_keeps_its_inputs_grid():
    b = Builder()
    x = b.input(8, 8, 2)
    b.resize(reshape(b, b.pool("max", x), (1, 2, 1)), 2, 4, linear=False)
    graph = run(b.graph(), THRESHOLDS)
    assert graph[graph.outputs[0].tensor].observed.minimum.min() > 0
    assert {tensor.grid for tensor in graph.tensors.values()} == {ir.Quantizer(exponent=-7)}


def test_a_grid_holds_what_pads_its_tensor():
    b = Builder()
    x = b.input(4, 4, 2)
    filled = pad_below(b, b.map(x, "relu"), -3)
    padded = b.map(x, "relu")
    b.conv(padded, 1, 3, pad_value=np.array([-3.0, 0]))
    graph = run(b.graph(), THRESHOLDS)
    assert graph[filled].grid == graph[padded].grid == ir.Quantizer(exponent=-5)


def concat_of_scales(small):
    b = Builder()
    x = b.input(4, 4, 1)
    own = b.conv(x, 1, weight=[small], bias=[0], name="own")
    shared = b.conv(x, 1, weight=[0.9], bias=[0], name="shared")
    large = b.conv(x, 1, weight=[3.5], bias=[0])
    return b.graph(b.concat(reshape(b, own, (4, 4, 1)), shared, large), shared)


def test_what_only_a_concat_reads_takes_its_grid():
    with warnings.catch_warnings():
        warnings.simplefilter("error", HptqWarning)
        graph = run(concat_of_scales(0.9), THRESHOLDS)
    assert (graph["own"].grid.threshold, graph["shared"].grid.threshold) == (4, 1)


def test_a_part_that_loses_its_resolution_is_named():
    with pytest.warns(HptqWarning, match=r"Concat 'move4'.*'move3'.*loses its resolution"):
        run(concat_of_scales(0.05), THRESHOLDS)


def test_a_layers_own_bits_win_over_its_concats():
    graph = with_setting(concat_of_scales(0.9), "own", "activation-thresholds.bits", "16")
    graph = run(graph, THRESHOLDS)
    assert [name for name, t in graph.tensors.items() if t.grid.bits == 16] == ["own", "move3"]


def test_an_earlier_quantizer_stays():
    graph, grid = concat_of_scales(0.9), ir.Quantizer(exponent=3)
    graph = graph.update(tensors=[replace(graph["own"], quantizer=grid)])
    assert run(graph, THRESHOLDS)["own"].grid == grid


@pytest.mark.parametrize(("channels", "dtype"), [(5, "uint8"), (300, "int16")])
def test_an_index_counts_in_ones(channels, dtype):
    b = Builder()
    index = b.argmax(b.input(2, 2, channels))
    grid = run(b.graph(), THRESHOLDS)[index].grid
    assert (grid.exponent, grid.dtype) == (0, dtype)


def test_a_tensor_that_is_always_zero_is_no_coarser_than_what_it_feeds():
    b = Builder()
    dead = b.conv(b.input(2, 2, 1), 1, bias=[-99], activation="relu")
    after = b.conv(dead, 1, bias=[1e-6])
    graph = run(b.graph(), THRESHOLDS)
    assert graph[dead].grid.threshold == graph[after].grid.threshold == 2.0**-19


def test_the_samples_are_taken_from_the_whole_set():
    b = Builder()
    b.map(b.input(1, 1, 1), "relu")
    seen = run(b.graph(), "collect-statistics{samples=20}", list(map(row, range(100))))[
        "x"
    ].observed
    assert seen.samples == 20 and seen.minimum.item() < 25 and seen.maximum.item() > 75


@pytest.mark.parametrize(("literal", "threshold"), [(False, 1), (True, 64)])
def test_the_papers_search_starts_from_the_largest_value_outlier_or_not(literal, threshold):
    b = Builder()
    b.conv(b.input(1, 1, 2000), 1)
    text = f"collect-statistics,remove-outliers,activation-thresholds{{n=2 literal={literal}}}"
    samples = [row(200, *np.linspace(-0.9, 0.9, 1999))]
    assert run(b.graph(), text, samples)["x"].grid.threshold == threshold


@pytest.mark.parametrize(("shared", "signed"), [(True, True), (False, False)])
def test_a_copy_can_have_a_search_of_its_own(shared, signed):
    b = Builder()
    y = b.pool("max", b.input(1, 2, 1))
    samples = [{"x": np.float32([-3, 0.7]).reshape(1, 1, 2, 1)}]
    grid = run(b.graph(), f"{THRESHOLDS}{{shared={shared}}}", samples)[y].grid
    assert (grid.signed, grid.threshold) == (signed, 4 if shared else 1)


SCORED = {
    "output": lambda b, y: y,
    "moved": lambda b, y: reshape(b, y, (1, 5000, 1)),
    "softmax": lambda b, y: b.softmax(y),
}


@pytest.mark.parametrize("reader", SCORED)
@pytest.mark.parametrize(("scores", "threshold"), [(True, 32), (False, 16)])
def test_the_two_best_classes_are_not_clipped_into_a_tie(reader, scores, threshold):
    b = Builder()
    y = b.map(b.input(1, 1, 5000), ir.IDENTITY)
    samples = [row(17, 18, *np.linspace(-9, 9, 4998))]
    graph = run(b.graph(SCORED[reader](b, y)), f"{THRESHOLDS}{{scores={scores}}}", samples)
    assert graph[y].grid.threshold == threshold
