import io
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hptq_tvm.data import check_calibration, load_samples
from hptq_tvm.errors import HptqError, HptqWarning

X = np.arange(6 * 3 * 4 * 5, dtype=np.float32).reshape(6, 3, 4, 5)
INPUTS = {"x": (1, 3, 4, 5)}
LABELS = np.arange(6)


class Tensor:
    """Behaves as a PyTorch tensor that requires a gradient."""

    def __init__(self, array, attached=True):
        self.array, self.attached, self.ndim, self.shape = array, attached, array.ndim, array.shape

    def detach(self):
        return Tensor(self.array, attached=False)

    def cpu(self):
        return self

    def __array__(self, dtype=None, copy=None):
        assert not self.attached
        return self.array


def stacked(samples, name="x"):
    return np.stack([sample[name] for sample in samples])


def assert_clean(samples):
    assert stacked(samples).dtype == np.float32
    np.testing.assert_array_equal(stacked(samples), X[:, None], strict=True)


ARRAYS = {
    "plain": X,
    "batch axis": X[:, None],
    "float64": X.astype(np.float64),
    "float16": X.astype(np.float16),
    "integers": X.astype(np.int16),
    "Fortran order": np.asfortranarray(X),
    "big-endian": X.astype(">f4"),
    "strided": X.repeat(2, axis=-1)[..., ::2],
}


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
def test_an_array_of_any_type_and_order_reads_the_same_from_memory_and_files(array, tmp_path):
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "b.npz", x=array)
    np.savez_compressed(tmp_path / "c.npz", images=array, digits=LABELS, names=list("abcdef"))
    for source in (array, {"x": array}, {"other": array}, *sorted(tmp_path.iterdir())):
        assert_clean(load_samples(source, INPUTS))


ITERABLES = {
    "list": lambda: list(X),
    "generator": lambda: (sample[None] for sample in X),
    "nested lists": X.tolist,
    "dicts": lambda: [{"x": sample, "id": object()} for sample in X],
    "ragged extras": lambda: [{"image": sample, "boxes": [[1], [2, 3]]} for sample in X],
    "dict of lists": lambda: {"x": list(X)},
    "pairs": lambda: zip(X, LABELS, strict=True),
    "loader": lambda: [[Tensor(X[i : i + 4]), Tensor(LABELS[i : i + 4])] for i in (0, 4)],
    "loader of dicts": lambda: [({"image": X[i : i + 3]}, LABELS[i : i + 3]) for i in (0, 3)],
    "tensor": lambda: Tensor(X),
    "samples": lambda: load_samples(X, INPUTS),
    "samples under another name": lambda: load_samples(X, {"y": (1, 3, 4, 5)}),
}


@pytest.mark.parametrize("make", ITERABLES.values(), ids=ITERABLES)
def test_any_iterable_can_be_read_twice(make):
    samples = load_samples(make(), INPUTS)
    assert_clean(samples)
    assert_clean(samples)


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("npy", np.save),
        ("npz", lambda path, sample: np.savez(path, sample[None])),
        ("BIN", lambda path, sample: sample.tofile(path)),
    ],
)
def test_a_folder_is_read_in_the_order_of_its_paths(suffix, write, tmp_path):
    for index in reversed(range(6)):
        write(tmp_path / f"{index}.{suffix}", X[index])
    np.save(tmp_path / "labels.npy", LABELS)
    assert_clean(load_samples(tmp_path, INPUTS))


def test_several_inputs_come_from_keys_positions_or_subfolders(tmp_path):
    inputs = {"x": (1, 3, 4, 5), "gain": (1,)}
    np.savez(tmp_path / "both.npz", gain=LABELS, x=X)
    for name, values in (("x", X), ("gain", LABELS)):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "all.npy", values)
    for source in (tmp_path / "both.npz", tmp_path, [(X, LABELS, "label")]):
        samples = load_samples(source, inputs)
        assert_clean(samples)
        assert stacked(samples, "gain").tolist() == [[0], [1], [2], [3], [4], [5]]


@pytest.mark.parametrize(
    ("declared", "given", "count", "shape"),
    [
        ((None, 3, None, None), (6, 3, 4, 5), 6, (1, 3, 4, 5)),
        ((1, 3, 4, 5), (3, 4, 5), 1, (1, 3, 4, 5)),
        ((2, 3, 4, 5), (6, 3, 4, 5), 3, (2, 3, 4, 5)),
        ((2, 3, 4, 5), (3, 2, 3, 4, 5), 3, (2, 3, 4, 5)),
        ((3, 4, 5), (6, 3, 4, 5), 6, (3, 4, 5)),
        ((None, 16), (5, 20, 16), 5, (20, 16)),
        ((1, 1, 4, 5), (6, 4, 5), 6, (1, 1, 4, 5)),
        ((1, 4, 5, 1), (6, 4, 5), 6, (1, 4, 5, 1)),
        ((7,), (6, 7), 6, (7,)),
        ((), (6,), 6, ()),
    ],
)
def test_the_samples_settle_the_shape(declared, given, count, shape):
    values = np.arange(np.prod(given), dtype=np.float32)
    samples = load_samples(values.reshape(given), {"x": declared})
    assert samples.shapes == {"x": shape}
    np.testing.assert_array_equal(stacked(samples), values.reshape(count, *shape), strict=True)


def test_a_batch_that_is_not_full_is_left_out_with_a_warning():
    with pytest.warns(HptqWarning, match="last 2 of the 6"):
        assert len(load_samples(X, {"x": (4, 3, 4, 5)})) == 1


def test_slices_and_takes_compose():
    samples = load_samples(X, INPUTS)[1::2].take([2, 0])
    np.testing.assert_array_equal(stacked(samples)[:, 0], X[[5, 1]])


def with_value(value):
    array = X.astype(np.float64)
    array[4, 1, 2, 3] = value
    return array


MISTAKES = {
    "sample 4 of input 'x' holds NaN": with_value(np.nan),
    "sample 4 of input 'x' holds infinity": with_value(1e300),
    r"shape \[6, 3, 4, 4\] does not fit input 'x'": X[..., :4],
    "channels come last": X.transpose(0, 2, 3, 1),
    "no samples": X[:0],
    "holds no samples": iter(()),
    "complex64": X.astype(np.complex64),
    "pickle": np.array([{"x": 1}], object),
    "each of 'train', 'test' fits": {"train": X, "test": X},
    "from a NoneType": None,
    "Stack a batch": [list(X)],
    "mixes paths": ["a.npy", X],
    "No such file": "missing.npz",
}


@pytest.mark.parametrize(("words", "source"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_is_named(words, source):
    with pytest.raises(HptqError, match=words):
        load_samples(source, INPUTS)


@pytest.mark.parametrize(
    ("words", "source", "inputs"),
    [
        ("channels come first", X, {"x": (1, 4, 5, 3)}),
        ("earlier ones have", [X[0], X[1, :, :2]], {"x": (1, 3, None, None)}),
        ("6 of 'x', 5 of 'y'", {"x": X, "y": X[:5]}, {"x": (1, 3, 4, 5), "y": (1, 3, 4, 5)}),
        ("Did you mean 'rigth'", {"left": X, "rigth": X}, {"left": (1,), "right": (1,)}),
        ("only 6 samples", X, {"x": (8, 3, 4, 5)}),
    ],
)
def test_samples_that_do_not_suit_the_model_are_named(words, source, inputs):
    with pytest.raises(HptqError, match=words):
        load_samples(source, inputs)


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    return header.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.npy", pickle.dumps(X), "pickle"),
        ("a.npy", b"", "empty"),
        ("a.npz", b"version https://git-lfs", "git lfs pull"),
        ("a.npy", npy_header(X.shape) + bytes(100), "ends early"),
        ("a.npy", npy_header((10**12, 3, 4, 5)), "limit"),
        ("a.bin", bytes(60), "60 bytes.* has 240"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(HptqError, match=f"{name}.*{words}"):
        load_samples(tmp_path / name, INPUTS)


@given(data=st.data(), compression=st.sampled_from([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]))
def test_a_damaged_archive_is_refused_or_still_right(data, compression, tmp_path):
    member, archive = io.BytesIO(), io.BytesIO()
    np.save(member, X)
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr(zipfile.ZipInfo("x.npy"), member.getvalue(), compression)
    content = bytearray(archive.getvalue())
    content[data.draw(st.integers(-200, 200))] ^= data.draw(st.integers(1, 255))
    (tmp_path / "a.npz").write_bytes(content)
    try:
        samples = load_samples(tmp_path / "a.npz", INPUTS)
    except HptqError as error:
        assert "a.npz" in str(error)
    else:
        assert_clean(samples)


def test_a_compressed_archive_is_never_held_whole(tmp_path):
    array = np.ones((800, 100, 100), np.float32)
    np.savez_compressed(tmp_path / "a.npz", x=array)
    tracemalloc.start()
    total = sum(s["x"].sum() for s in load_samples(tmp_path / "a.npz", {"x": (1, 100, 100)}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == array.size
    assert peak < array.nbytes / 2


@pytest.mark.parametrize(
    ("words", "array"),
    [
        ("Only 6 calibration samples", X),
        ("same as the first", X[:1].repeat(40, axis=0)),
        ("one value fills each", np.arange(40).repeat(60).reshape(40, 3, 4, 5)),
    ],
)
def test_unlikely_calibration_samples_get_a_warning(words, array):
    with pytest.warns(HptqWarning, match=words):
        check_calibration(load_samples(array, INPUTS))


def test_varied_calibration_samples_get_no_warning(recwarn):
    check_calibration(load_samples(np.random.default_rng(0).random((40, 3, 4, 5)), INPUTS))
    assert not recwarn.list


def test_a_subset_keeps_every_class_that_takes_turns_with_others():
    samples = load_samples(np.arange(1024, dtype=np.float32).reshape(-1, 1), {"x": (1, 1)})
    taken = [int(sample["x"].item()) for sample in samples.subset(128)]
    assert taken == sorted(set(taken)) == list(samples.subset(128).positions)
    assert len(taken) == 128
    assert np.bincount(np.remainder(taken, 8)).min() >= 8
    assert list(samples.subset(2000).positions) == list(range(1024))
