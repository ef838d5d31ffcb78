import numpy as np
import pytest

from hptq_stages.remove_outliers import without_outliers
from hptq_tvm import ir
from hptq_tvm.testing import Builder
from tests.plugins.stages.running import reshape, row, run


@pytest.mark.parametrize(("z", "kept"), [(2.9, 9), (3.1, 10)])
def test_a_bin_goes_when_its_z_score_passes_z(z, kept):
    # Nine values at 0.5 and one at 10.5: the mean is 1.5 and the deviation 3, so the one scores 3.
    histogram = ir.Histogram(exponent=0, first=0, counts=np.array([9, *[0] * 9, 1]))
    assert without_outliers(histogram, z).counts.sum() == kept


def test_the_zeros_of_a_sparse_tensor_do_not_make_its_values_outliers():
    histogram = ir.Histogram(exponent=0, first=0, counts=np.ones(50, int), zeros=10**6)
    assert without_outliers(histogram, 24).counts.sum() == 50


def test_a_rare_confident_score_is_not_clipped():
    b = Builder()
    scores = b.softmax(b.input(1, 1, 2000))
    reshape(b, scores, (1, 2000, 1))
    text = "collect-statistics,remove-outliers,activation-thresholds"
    assert run(b.graph(), text, [row(10, *[0] * 1999)])[scores].grid.threshold == 1


def test_only_the_threshold_search_sees_the_removal():
    b = Builder()
    b.conv(b.input(1, 1, 2000), 1)
    samples = [row(200, *np.linspace(-0.9, 0.9, 1999))]
    plain = run(b.graph(), "collect-statistics,activation-thresholds", samples)["x"]
    trimmed = run(b.graph(), "collect-statistics,remove-outliers,activation-thresholds", samples)[
        "x"
    ]
    assert (plain.grid.threshold, trimmed.grid.threshold) == (256, 1)
    assert trimmed.observed.maximum.max() == 200


@pytest.mark.parametrize(("options", "threshold"), [("", 64), ("zeros=true", 1)])
def test_zeros_can_count_towards_the_deviation(options, threshold):
    # Among 2,000 values the 40 scores 44.7, and among the two that are not zero it scores 1.
    b = Builder()
    b.conv(b.input(1, 1, 2000), 1)
    text = f"collect-statistics,remove-outliers{{{options}}},activation-thresholds"
    assert run(b.graph(), text, [row(40, 0.7, *[0] * 1998)])["x"].grid.threshold == threshold


@pytest.mark.parametrize(("options", "threshold"), [("", 256), ("outputs=true", 1)])
def test_an_output_can_lose_its_outliers(options, threshold):
    b = Builder()
    y = b.map(b.input(2, 1, 1000), "relu")
    text = f"collect-statistics,remove-outliers{{{options}}},activation-thresholds"
    samples = [{"x": np.float32([200, *np.linspace(0.1, 0.9, 1999)]).reshape(1, 2, 1, 1000)}]
    assert run(b.graph(), text, samples)[y].grid.threshold == threshold
