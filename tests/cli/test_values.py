import pytest
from hypothesis import given
from hypothesis import strategies as st

from hptq_tvm.cli.values import input_shapes, layer_assignment, numbers
from hptq_tvm.data import parse_bytes
from hptq_tvm.errors import HptqError


def test_shapes_are_read_as_tvmc_wrote_them():
    text = "data:[1,3, 224,224] scope/in.1:0: [8], with space:[2]"
    assert input_shapes(text) == {
        "data": (1, 3, 224, 224),
        "scope/in.1:0": (8,),
        "with space": (2,),
    }


@pytest.mark.parametrize(
    "text", ["", "x", "x:[]", "x:[1,0]", "x:[1,-1]", "x:[1.5]", ":[1]", "x:[1] x:[2]"]
)
def test_a_malformed_shape_is_refused(text):
    with pytest.raises(HptqError, match="--input-shapes"):
        input_shapes(text)


@given(st.text("x:[], 1-0²\n", max_size=16))
def test_any_text_gives_positive_shapes_or_is_refused(text):
    try:
        shapes = input_shapes(text)
    except HptqError as error:
        assert "--input-shapes" in str(error)
    else:
        assert all(name and min(shape) > 0 for name, shape in shapes.items())


def test_numbers_may_be_fractions():
    assert numbers("-1, 1/4,2e1") == (-1, 0.25, 20)


def test_a_layers_name_may_hold_colons():
    assert layer_assignment("conv:0:equalize.on=true") == ("conv:0", "equalize.on", "true")


@pytest.mark.parametrize(
    ("text", "count"),
    [("4096", 4096), ("0x100", 256), ("256K", 262144), ("1.5 MiB", 1572864), ("2kb", 2048)],
)
def test_sizes_count_in_powers_of_two(text, count):
    assert parse_bytes(text) == count


@pytest.mark.parametrize("text", ["0", "1.5", "12,000", "K", "-1"])
def test_an_ambiguous_size_is_refused(text):
    with pytest.raises(HptqError, match="not a size"):
        parse_bytes(text)
