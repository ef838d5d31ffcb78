import numpy as np
import pytest

from hptq_tvm import ir


@pytest.mark.parametrize(
    ("bits", "signed", "step"), [(8, True, 2 * 4 / 256), (8, False, 4 / 256), (16, True, 8 / 65536)]
)
def test_the_step_follows_from_the_threshold(bits, signed, step):
    grid = ir.Quantizer.for_threshold(3.1, bits, signed)
    assert (grid.step, grid.threshold) == (step, 4)


def test_codes_round_half_up_and_the_top_code_is_a_step_below_the_threshold():
    grid = ir.Quantizer(exponent=-1)
    assert grid.encode(np.array([-0.75, -0.25, 0.25, 64, -99])).tolist() == [-1, 0, 1, 127, -128]


def test_a_port_stores_channels_last_and_takes_its_scale_and_offset_off():
    scale, offset = np.array([2.0, 4.0]), np.array([1.0, 0.0])
    port = ir.Port(
        name="x", shape=(1, 2, 1, 2), tensor="x", axes=(0, 2, 3, 1), scale=scale, offset=offset
    )
    value = np.array([3, 5, 8, 12], np.float32).reshape(port.shape)
    stored = port.to_tensor(value, (1, 2, 2))
    assert stored.tolist() == [[[1, 2], [2, 3]]]
    np.testing.assert_array_equal(port.from_tensor(stored), value)
