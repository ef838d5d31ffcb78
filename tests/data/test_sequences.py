import numpy as np
import pytest
from PIL import Image

from hptq_tvm.data import SoundRecipe, load_labels, load_samples, sequences_from
from hptq_tvm.errors import HptqError, HptqWarning

STEPS = np.arange(24, dtype=np.float32).reshape(2, 4, 3)


def load(source, shape=(1, 3)):
    return load_samples(source, {"x": shape}, sequences=True)


def lengths(samples):
    return [len(run) for run in samples.sequences()]


@pytest.mark.parametrize(
    ("given", "declared", "shape", "expected"),
    [
        ((2, 4, 1, 3), (1, 3), (1, 3), [4, 4]),
        ((8, 1, 3), (1, 3), (1, 3), [8]),
        ((2, 4, 3), (1, 3), (1, 3), [4, 4]),
        ((8, 3), (1, 3), (1, 3), [8]),
        ((2, 4, 3), (None, 3), (1, 3), [4, 4]),
        ((2, 4, 1, 3), (1, 1, 3), (1, 1, 3), [4, 4]),
        ((2, 2, 2, 3), (None, 3), (2, 3), [2, 2]),
        ((2, 4, 1, 3), (None, None), (1, 3), [4, 4]),
        ((8, 1, 3), (1, None), (1, 3), [8]),
        ((2, 12), (), (), [12, 12]),
        ((24,), (1, 1), (1, 1), [24]),
    ],
)
def test_an_array_holds_sequences_of_steps(given, declared, shape, expected):
    samples = load(STEPS.reshape(given), declared)
    assert samples.in_sequences and samples.shapes == {"x": shape} and lengths(samples) == expected
    assert np.array_equal(np.ravel([step["x"] for step in samples]), np.arange(24))


def test_files_and_items_may_differ_in_length(tmp_path):
    np.save(tmp_path / "a.npy", STEPS)
    np.savez(tmp_path / "b.npz", steps=STEPS[0, :3])
    assert lengths(load(tmp_path)) == lengths(load(iter([STEPS, STEPS[0, :3]]))) == [4, 4, 3]


def test_the_pictures_of_a_folder_are_one_sequence(tmp_path):
    for name in ("a/0.png", "a/1.png", "b/0.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("RGB", (4, 4)).save(tmp_path / name)
    assert lengths(load(tmp_path, (1, 3, 4, 4))) == [2, 1]


def test_a_wrong_shape_is_told_the_axes():
    with pytest.raises(HptqError, match=r"\[sequences, steps, 1, 5\]"):
        load(STEPS, (1, 5))


def test_nan_is_named_by_sequence_and_step():
    with pytest.raises(HptqError, match="sequence 1, step 2 of input 'x' holds NaN"):
        load(np.where(STEPS == 19, np.nan, STEPS))


@pytest.mark.parametrize(
    ("other", "message"),
    [(STEPS[:1], "2 of 'x' and 1 of 'z'"), (STEPS[:, :3], "4 steps of 'x' and 3 of 'z'")],
)
def test_inputs_must_have_the_same_sequences(other, message):
    with pytest.raises(HptqError, match=message):
        load_samples({"x": STEPS, "z": other}, {"x": (1, 3), "z": (1, 3)}, sequences=True)


def test_sequences_that_all_have_one_step_are_warned_of():
    with pytest.warns(HptqWarning, match="no state is carried"):
        load(np.ones((5, 1)), (1, 1))


def test_runs_end_at_gaps_and_where_a_sequence_ends():
    runs = load(STEPS).take([2, 3, 4, 5, 7, 0, 1, 1]).sequences()
    assert [list(run.positions) for run in runs] == [[2, 3], [4, 5], [7], [0, 1], [1]]
    assert lengths(load(STEPS)[1:6]) == [3, 2] and load(STEPS)[:0].sequences() == []


def test_plain_samples_are_each_a_run():
    samples = load_samples(STEPS[0], {"x": (1, 3)})
    assert not samples.in_sequences and lengths(samples) == [1] * 4 and samples.sound is None
    with pytest.warns(HptqWarning, match="sequences=True"):
        load(samples)


@pytest.mark.parametrize("inputs", [{"x": (1, 3)}, {"other": (1, 1, 3)}])
def test_loading_samples_again_keeps_their_sequences(inputs):
    assert lengths(load_samples(load(STEPS)[1:], inputs)) == [3, 4]


def test_added_columns_keep_the_path_and_the_sequences(tmp_path):
    np.save(tmp_path / "x.npy", STEPS)
    rows = ({"h": np.full((1, 2), step)} for step in range(8))
    samples = load(tmp_path / "x.npy").with_columns({"h": (1, 2)}, rows)
    assert samples.path == tmp_path / "x.npy" and lengths(samples) == [4, 4]
    assert {k: v.tolist() for k, v in samples[5].items()} == {"x": [[15, 16, 17]], "h": [[5, 5]]}


def test_an_added_column_must_be_finite():
    rows = [{"h": np.array([np.inf if step == 5 else 0])} for step in range(8)]
    with pytest.raises(HptqError, match="sequence 1, step 1 of input 'h' holds infinity"):
        load(STEPS).with_columns({"h": (1,)}, rows)


def test_steps_in_memory_become_sequences():
    steps = [[{"x": row} for row in rows] for rows in (STEPS[0], [], STEPS[1, :2])]
    samples = sequences_from({"x": (1, 3)}, steps)
    assert lengths(samples) == [4, 2] and samples[4]["x"].tolist() == [[12, 13, 14]]


@pytest.mark.parametrize("value", [0, -1, 1.5, "16k", True])
def test_a_rate_and_a_hop_are_positive_whole_numbers(value):
    with pytest.raises(HptqError, match="--sample-rate"):
        SoundRecipe(sample_rate=value)
    with pytest.raises(HptqError, match="--hop"):
        SoundRecipe(hop=value)


def test_labels_are_given_by_step_or_by_sequence():
    samples = load(STEPS)[2:6]
    assert load_labels(np.arange(8).reshape(2, 4), samples).tolist() == [2, 3, 4, 5]
    assert load_labels(np.array([7, 9]), samples).tolist() == [7, 7, 9, 9]
