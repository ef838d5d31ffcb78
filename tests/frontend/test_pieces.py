import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hptq_tvm.frontend.limits import Unsupported
from hptq_tvm.frontend.pieces import factor

IMAGE = np.arange(12 * 10 * 6).reshape(12, 10, 6)


def pieces_of(read):
    return factor(0, read.ravel(), np.arange(read.size), read.shape)


@given(st.dictionaries(st.integers(0, 59), st.integers(0, 9), min_size=1))
def test_the_pieces_make_each_copy_once_and_no_other(copies):
    written, read = np.array(sorted(copies.items())).T
    pairs = [
        zip(*piece.indices()[::-1], strict=True) for piece in factor(0, read, written, (3, 4, 5))
    ]
    assert sorted(pair for piece in pairs for pair in piece) == sorted(copies.items())


@pytest.mark.parametrize(
    ("read", "most"),
    [
        (IMAGE.transpose(2, 0, 1), 1),
        (IMAGE[::-2, 1::3, 2:5], 1),
        (IMAGE.repeat(2, 0).repeat(3, 1), 1),
        (np.pad(IMAGE, [(2, 2), (3, 3), (0, 0)], "reflect"), 9),
        (np.pad(IMAGE, [(2, 2), (3, 3), (0, 0)], "edge"), 9),
        (IMAGE[..., [4, 0, 5, 3, 1, 2]], 3),
    ],
)
def test_a_regular_rearrangement_takes_few_pieces(read, most):
    assert len(pieces_of(read)) <= most


def test_a_rearrangement_without_a_pattern_is_refused():
    with pytest.raises(Unsupported, match="strided copies"):
        pieces_of(np.random.default_rng(0).permutation(10_000).reshape(1, 1, -1))
