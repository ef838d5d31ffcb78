import numpy as np
import pytest

from hptq_stages._remove_outliers import without_outliers
from hptq_tvm import ir
from hptq_tvm.testing import Builder
from tests.plugins.stages.running import row, run


@pytest.mark.parametrize(("z", "kept"), [(2.9, 9), (3.1, 10)])
def test_a_bin_goes_when_its_z_score_passes_z(z, kept):
    # Nine values at 0.5 and one at 10.5: the mean is 1.5 and the deviation 3, so the one scores 3.
    histogram = ir.Histogram(exponent=0, first=0, counts=np.array([9, *[0] * 9, 1]))
    assert without_outliers(histogram, z).counts.sum() == kept


def test_the_few_values_of_a_sparse_tensor_are_not_all_outliers():
    histogram = ir.Histogram(exponent=0, first=7, counts=np.array([1]), zeros=10**6)
    assert without_outliers(histogram, 24).counts.tolist() == [1]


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
