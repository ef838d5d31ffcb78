import wave

import numpy as np
import pytest
import soundfile

from hptq_tvm.data import SoundRecipe, find_labels, load_labels, load_samples
from hptq_tvm.errors import HptqError, HptqWarning

pytestmark = pytest.mark.filterwarnings("error")

CODES = np.random.default_rng(0).integers(-128, 128, 1000) * 256
SOUND = CODES / 32768


def write(path, codes=CODES, rate=16000):
    """Write 16-bit codes, with a column for each channel, by the standard library."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with wave.open(str(path), "wb") as file:
        file.setparams((codes.shape[1] if codes.ndim > 1 else 1, 2, rate, 0, "NONE", ""))
        file.writeframes(codes.astype("<i2").tobytes())
    return path


def load(source, shape=(1, 100), sequences=False, **recipe):
    return load_samples(source, {"x": shape}, sound=SoundRecipe(**recipe), sequences=sequences)


def windows(samples):
    return np.array([sample["x"].ravel() for sample in samples])


@pytest.mark.parametrize(
    ("name", "subtype"),
    [("a.WAV", kind) for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")]
    + [("a.flac", "PCM_16"), ("a.flac", "PCM_24")],
)
def test_every_depth_is_scaled_to_one(tmp_path, name, subtype):
    data = SOUND if subtype in ("FLOAT", "DOUBLE") else CODES.astype(np.int16)
    soundfile.write(tmp_path / name, data, 8000, subtype)
    samples = load(tmp_path / name)
    assert np.array_equal(windows(samples), SOUND.reshape(10, 100))
    assert samples.sound == SoundRecipe(8000, 100)


def test_channels_are_averaged(tmp_path):
    path = write(tmp_path / "a.wav", np.column_stack([CODES, 0 * CODES]))
    assert np.array_equal(windows(load(path)).ravel(), SOUND / 2)


@pytest.mark.parametrize(("length", "hop"), [(300, 300), (300, 77), (10, 999), (270_000, 100_001)])
def test_windows_are_whole_and_a_hop_apart_in_a_long_file(tmp_path, length, hop):
    codes = np.random.default_rng(1).integers(-32768, 32768, 600_001)
    expected = [codes[i : i + length] / 32768 for i in range(0, len(codes) - length + 1, hop)]
    samples = load(write(tmp_path / "a.wav", codes), (1, length), hop=hop)
    assert np.array_equal(windows(samples), expected)


@pytest.mark.parametrize("shape", [(100,), (1, 1, 100), (1, 100, 1), (2, 100)])
def test_a_window_fills_the_one_long_axis(tmp_path, shape):
    samples = load(write(tmp_path / "a.wav"), shape)
    assert samples.shapes == {"x": shape} and np.array_equal(windows(samples).ravel(), SOUND)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((1, None), "--input-shapes"), ((None,), "--input-shapes"), ((1, 49, 10), "spectrogram")],
)
def test_an_input_that_is_no_window_is_refused(tmp_path, shape, message):
    with pytest.raises(HptqError, match=message):
        load(write(tmp_path / "a.wav"), shape)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_resampling_keeps_a_tone_and_its_phase(tmp_path, rate):
    def tone(rate):
        return np.sin(2 * np.pi * 440 * np.arange(rate * 10) / rate) / 2

    path = write(tmp_path / "a.wav", np.round(tone(rate) * 32768), rate)
    samples = load(path, (1, 16000), sample_rate=16000)
    assert len(samples) == 10 and samples.sound == SoundRecipe(16000, 16000)
    np.testing.assert_allclose(windows(samples).ravel()[500:-500], tone(16000)[500:-500], atol=1e-3)


def test_clips_of_different_rates_need_a_rate(tmp_path):
    write(tmp_path / "a.wav")
    write(tmp_path / "b.wav", rate=8000)
    with pytest.raises(HptqError, match=r"16000 Hz.*8000 Hz.*--sample-rate"):
        load(tmp_path)
    samples = load(tmp_path, sequences=True, sample_rate=16000)
    assert [len(run) for run in samples.sequences()] == [10, 20]


def test_a_short_clip_is_padded_among_longer_ones_and_refused_alone(tmp_path):
    short = write(tmp_path / "a.wav", CODES[:60])
    write(tmp_path / "b.wav")
    with pytest.warns(HptqWarning, match=r"1 of the 2 clips, such as a\.wav"):
        assert windows(load(tmp_path))[0].tolist() == [*SOUND[:60], *[0] * 40]
    with pytest.raises(HptqError, match=r"windows of 100 samples.* 60 at 16000 Hz"):
        load(short)


def test_too_many_windows_are_refused_before_any_is_cut(tmp_path):
    with pytest.raises(HptqError, match="larger --hop"):
        load(write(tmp_path / "a.wav", np.zeros(1_100_000)), hop=1)


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
@pytest.mark.parametrize("kept", [0, 20, 44, 900, -10])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name, kept):
    path = tmp_path / name
    soundfile.write(path, np.tile(SOUND, 10), 16000)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(HptqError, match=f"{name} .*save it again"):
        load(path)


def test_a_wav_file_from_a_pipe_is_read_to_its_end(tmp_path):
    data = bytearray(write(tmp_path / "a.wav").read_bytes())
    data[4:8] = data[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(data)
    assert len(load(tmp_path / "a.wav")) == 10


def test_what_is_no_sound_is_refused(tmp_path):
    (tmp_path / "text.wav").write_text("This is no sound. " * 9)
    (tmp_path / "song.mp3").write_bytes(b"ID3")
    write(tmp_path / "none.wav", CODES[:0])
    soundfile.write(tmp_path / "nan.wav", np.r_[SOUND, np.nan], 1000, "FLOAT")
    messages = {
        "text.wav": "not a WAV or FLAC",
        "song.mp3": "Save it as WAV or FLAC",
        "none.wav": "holds no sound",
        "nan.wav": "NaN or infinity at 1.000 s",
    }
    for name, message in messages.items():
        with pytest.raises(HptqError, match=message):
            load(tmp_path / name)


def test_floating_point_codes_are_warned_of(tmp_path):
    soundfile.write(tmp_path / "a.wav", CODES.astype(float), 8000, "FLOAT")
    with pytest.warns(HptqWarning, match="beyond the range"):
        load(tmp_path / "a.wav")


def test_every_window_has_the_label_of_its_clip(tmp_path):
    write(tmp_path / "no/a.wav", CODES[:250])
    write(tmp_path / "yes/b.wav", CODES[:300])
    samples = load(tmp_path)[1:]
    assert load_labels(find_labels(samples), samples).tolist() == [0, 1, 1, 1]
    (tmp_path / "labels.csv").write_text("file,label\nyes/b.wav,3\nno/a.wav,7")
    samples = load(tmp_path)[1:]
    assert load_labels(find_labels(samples), samples).tolist() == [7, 3, 3, 3]


def test_inputs_from_subfolders_must_share_a_rate(tmp_path):
    write(tmp_path / "near/a.wav")
    write(tmp_path / "far/a.wav", rate=8000)
    with pytest.raises(HptqError, match="--sample-rate"):
        load_samples(tmp_path, {"near": (1, 100), "far": (1, 100)})
