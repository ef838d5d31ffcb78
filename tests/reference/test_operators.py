"""Every expected value here is worked out by hand."""

import numpy as np
import pytest

from hptq_tvm import ir
from hptq_tvm.reference import run_node

WIRES = {"name": "n", "inputs": ("x",), "output": "y"}


def ints(*values):
    return np.array(values, np.int32)


def epilogue(bias=0, shift=0, low=-128, high=127, **more):
    return ir.Epilogue(bias=ints(bias), shift=ints(shift), low=ints(low), high=ints(high), **more)


def run(node, *inputs, shape=(1, 1, 1), bits=8):
    output = ir.Tensor(name="y", shape=shape, quantizer=ir.Quantizer(exponent=0, bits=bits))
    return run_node(node, inputs, output).ravel().tolist()


def row(*values, dtype=np.int8):
    return np.array(values, dtype).reshape(1, -1, 1)


def test_the_epilogue_adds_shifts_down_and_clamps():
    node = ir.IntMap(**WIRES, epilogue=epilogue(bias=2, shift=2, low=-2, high=20))
    assert run(node, row(-100, -7, -6, 5, 6, 127)) == [-2, -2, -1, 1, 2, 20]


def test_a_negative_shift_goes_left_and_saturates():
    assert run(ir.IntMap(**WIRES, epilogue=epilogue(shift=-3)), row(-17, -2, 3)) == [-128, -16, 24]
    huge = ir.IntMap(**WIRES, lift=20, epilogue=epilogue(shift=-30))
    assert run(huge, row(-1, 0, 1)) == [-128, 0, 127]


def test_a_leak_scales_only_negative_values():
    leak = ir.Leak(slope=ints(64), floor=ints(-400), offset=ints(2), slope_bits=8, shift=2)
    node = ir.IntMap(**WIRES, lift=2, epilogue=epilogue(leak=leak))
    assert run(node, row(-128, -10, -6, 0, 9)) == [-25, -2, -1, 0, 9]


def test_a_table_interpolates_between_its_knots():
    table = ir.Table(values=ints(0, 160, 80, 80), fraction_bits=2, shift=1)
    node = ir.IntMap(**WIRES, epilogue=epilogue(low=0, high=8, table=table))
    assert run(node, row(-5, 1, 4, 7, 99)) == [0, 20, 80, 50, 40]


def test_a_convolution_pads_with_its_pad_value_and_lifts_its_residual():
    node = ir.IntConv(
        **WIRES,
        weight=np.array([1, 2, -3], np.int8).reshape(1, 1, 3, 1),
        window=ir.Window(size=(1, 3), pads=(0, 1, 0, 1)),
        pad_value=np.array([10], np.uint8),
        residual_lift=ints(2),
        epilogue=epilogue(),
    )
    # 10 + 2 - 6 + 4, and 1 + 4 - 30 - 4
    assert run(node, row(1, 2, dtype=np.uint8), row(1, -1)) == [10, -29]


def test_each_group_reads_its_own_channels():
    two = ints(0, 0)
    node = ir.IntConv(
        **WIRES,
        weight=np.array([[1, 2], [3, 4]], np.int8).reshape(2, 1, 1, 2),
        groups=2,
        pad_value=np.zeros(4, np.int8),
        epilogue=ir.Epilogue(bias=two, shift=two, low=two, high=two + 127),
    )
    assert run(node, np.array([[[1, 2, 3, 4]]], np.int8)) == [5, 25]


@pytest.mark.parametrize(
    ("kind", "expected"), [("add", 8), ("sub", 16), ("mul", -48), ("min", -4), ("max", 12)]
)
def test_operands_are_lifted_and_a_right_shift_rounds_down(kind, expected):
    node = ir.IntBinary(**WIRES, kind=kind, lifts=(2, -1), epilogue=epilogue())
    assert run(node, row(3), row(-7)) == [expected]


def test_pools_leave_the_padding_out():
    window = ir.Window(size=(1, 2), pads=(0, 1, 0, 0))
    greatest = ir.IntPool(**WIRES, kind="max", window=window, epilogue=epilogue())
    total = ir.IntPool(**WIRES, kind="sum", window=window, weight=ints([2, 1]), epilogue=epilogue())
    assert run(greatest, row(-9, -4)) == [-9, -4]
    assert run(total, row(-9, -4)) == [-18, -13]


def test_a_resize_weighs_rows_and_columns():
    rows = ir.Interpolation(indices=ints([0, 1]), weights=ints([3, 1]))
    columns = ir.Interpolation(indices=ints([0, 1], [1, 1]), weights=ints([1, 1], [2, 0]))
    node = ir.IntResize(**WIRES, rows=rows, columns=columns, epilogue=epilogue())
    assert run(node, np.array([[1, 2], [10, 20]], np.int8)[..., None]) == [39, 52]


def test_softmax_divides_the_tabulated_exponentials():
    halves = ir.Table(values=ints(2**19, 2**18, 2**17))
    last = epilogue(bias=2**9, shift=10, low=0, high=32767)
    node = ir.IntSoftmax(**WIRES, exponential=halves, reach=2, epilogue=last)
    # 1, 1/2, 1/4 and 1/4 (past the reach), over their sum of 2
    assert run(node, np.array([[[5, 4, 3, -90]]], np.int8), bits=16) == [8192, 4096, 2048, 2048]


def test_argmax_takes_the_first_or_the_last_of_equals():
    x = np.array([[[1, 7, 7, 0]]], np.int8)
    assert run(ir.IntArgMax(**WIRES), x) == [1]
    assert run(ir.IntArgMax(**WIRES, last=True), x) == [2]


def test_a_move_rounds_half_up_clamps_and_fills():
    reverse = ir.Piece(
        source=0, extents=(3,), source_offset=2, source_strides=(-1,), offset=1, strides=(1,)
    )
    node = ir.IntMove(**WIRES, pieces=(reverse,), shifts=(1,), fill=ints(9))
    assert run(node, row(-3, 3, 999, dtype=np.int16), shape=(1, 4, 1)) == [9, 127, 2, -1]
