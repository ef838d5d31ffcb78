import numpy as np
import pytest

from hptq_tvm import reference
from hptq_tvm.testing import integer
from tests.frontend.network import Network


@pytest.mark.parametrize(("kind", "centre", "value"), [("Sigmoid", 14, 1), ("Erf", -5, -1)])
def test_a_function_that_calibration_saw_only_saturated_keeps_that_value(kind, centre, value):
    net = Network()
    net(kind, net.input(1, 8), name="y")
    sample = {"x": np.linspace(centre - 1, centre + 1, 8, dtype=np.float32)[None]}
    graph = integer(net.imported(), samples=[sample])
    np.testing.assert_allclose(reference.run(graph, sample)["y"], value, atol=0.02)
