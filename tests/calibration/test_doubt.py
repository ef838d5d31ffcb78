import numpy as np

from hptq_tvm.calibration.doubt import Ranked


def test_the_error_of_the_leading_class_goes_to_the_class_that_leads_the_other_case():
    own, error = np.array([[[9.0, 1, 5]]]), np.array([[[0.3, 0.1, 0.2]]])
    other = np.array([[[2.0, 8, 0]]])
    np.testing.assert_allclose(Ranked(other).plus(Ranked(own).by_rank(error)), [[[2.2, 8.3, 0.1]]])
