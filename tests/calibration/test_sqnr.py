import numpy as np
import pytest

from hptq_tvm.calibration import sqnr


def test_sqnr_is_the_variance_across_samples_over_the_squared_error():
    exact = np.array([[1000.0, 5], [1002, 7]])
    assert sqnr(exact, exact + 0.1) == pytest.approx(20)
    assert sqnr(exact, exact) == 200


def test_a_constant_is_measured_against_its_own_power():
    assert sqnr(np.full((3, 2), 10.0), np.full((3, 2), 11.0)) == pytest.approx(20)
