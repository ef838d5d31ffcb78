import numpy as np
import pytest

from hptq_tvm.calibration import run_float
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import check_import, read_model
from tests.frontend.network import Network


@pytest.fixture
def net():
    net = Network()
    net.conv(net("HardSwish", net.conv(net.input(1, 3, 6, 6), 8)), 4, name="y")
    return net


def test_the_relax_vm_passes_the_check(net):
    model = read_model(net.model())
    outputs = run_float(model.to_graph(), net.sample)
    check_import(model, net.sample, outputs)
    np.testing.assert_allclose(outputs["y"], net.values["y"], atol=1e-4)


def off_in_one_element(y):
    y = y.copy()
    y.flat[7] += np.abs(y).max() / 256
    return y


@pytest.mark.parametrize(
    "damage", [off_in_one_element, lambda y: y * 1.01, lambda y: y[..., :5], lambda y: y * np.nan]
)
def test_a_wrong_output_is_caught(net, damage):
    with pytest.raises(HptqError, match="output 'y' differs"):
        check_import(read_model(net.model()), net.sample, {"y": damage(net.values["y"])})


def test_argmax_may_differ_only_at_a_tie():
    net = Network()
    net.add("ArgMax", net.input(1, 3), axis=1, name="y")
    model, other = read_model(net.model()), {"y": np.float32([[1]])}
    check_import(model, {"x": np.float32([[1, 0.9999999, 0]])}, other)
    with pytest.raises(HptqError, match="differs"):
        check_import(model, {"x": np.float32([[1, 0.99, 0]])}, other)


def test_a_model_that_gives_nan_is_not_called_a_wrong_import():
    net = Network()
    net.add("Log", net.input(1), name="y")
    with pytest.raises(HptqError, match="preprocessing"):
        check_import(read_model(net.model()), {"x": np.float32([-1])}, {"y": np.float32([np.nan])})
