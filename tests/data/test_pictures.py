import dataclasses
import json
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from hptq_tvm.data import PictureRecipe, load_samples
from hptq_tvm.errors import HptqError, HptqWarning

RGB = np.random.default_rng(0).choice(np.arange(0, 256, 51, dtype=np.uint8), (8, 12, 3))
RAW = PictureRecipe(scale=1)
CHANNELS_LAST = {"x": (1, 8, 12, 3)}


def only_sample(source, inputs=CHANNELS_LAST, recipe=RAW):
    (sample,) = load_samples(source, inputs, recipe)
    return sample["x"]


def save(path, pixels=RGB, mode=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).convert(mode, dither=Image.Dither.NONE).save(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("été 1.png", {}),
        ("a.BMP", {}),
        ("a.webp", {"lossless": True}),
        ("a.JPG", {"format": "PNG"}),
        ("a.png", {"mode": "RGBA"}),
        ("a.png", {"mode": "P", "transparency": bytes([128] * 256)}),
        ("a.tiff", {"mode": "CMYK"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_kind_of_picture_gives_its_pixels(name, options, tmp_path):
    save(tmp_path / name, **options)
    for stray in (".DS_Store", "._a.png", "Thumbs.db"):
        (tmp_path / stray).write_bytes(b"\0\5")
    np.testing.assert_array_equal(only_sample(tmp_path)[0], RGB)


def test_a_cmyk_jpeg_keeps_its_colour(tmp_path):
    orange = np.full((8, 12, 3), (250, 120, 10), np.uint8)
    np.testing.assert_allclose(
        only_sample(save(tmp_path / "a.jpg", orange, "CMYK"))[0], orange, atol=2
    )


def test_sixteen_bits_are_scaled_and_not_clipped(tmp_path):
    path = save(tmp_path / "a.png", RGB[..., 0].astype(np.uint16) * 257)
    np.testing.assert_array_equal(only_sample(path)[0], RGB[..., :1].repeat(3, axis=2))


@pytest.mark.parametrize("name", ["a.png", "a.tiff"])
def test_exif_rotation_is_applied_before_the_size_is_settled(name, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    path = save(tmp_path / name, np.rot90(RGB), exif=exif)
    np.testing.assert_array_equal(only_sample(path, {"x": (None, None, None, 3)})[0], RGB)


def test_the_recipe_follows_the_models_channel_order(tmp_path):
    recipe = PictureRecipe(scale=0.5, mean=(1, 2, 3), std=(1, 2, 4), bgr=True)
    values = only_sample(save(tmp_path / "a.png"), {"x": (1, 3, 8, 12)}, recipe)
    np.testing.assert_array_equal(values[0, 0], RGB[..., 2] / 2 - 1)
    np.testing.assert_array_equal(values[0, 2], (RGB[..., 0] / 2 - 3) / 4)


@pytest.mark.parametrize("shape", [(1, 1, 8, 12), (1, 8, 12, 1), (1, 8, 12), (None, 8, 12)])
def test_a_grey_model_gets_one_channel(shape, tmp_path):
    values = only_sample(save(tmp_path / "a.png", RGB[..., 0]), {"x": shape})
    assert values.shape == (1, *shape[1:])
    np.testing.assert_array_equal(values.squeeze(), RGB[..., 0])


@pytest.mark.parametrize("antialias", [True, False])
def test_crop_takes_the_middle_seven_eighths(antialias, tmp_path):
    pixels = np.random.default_rng(1).integers(0, 256, (16, 24, 3), np.uint8)
    path = save(tmp_path / "a.png", pixels)
    values = only_sample(
        path, {"x": (1, 14, 14, 3)}, PictureRecipe("crop", scale=1, antialias=antialias)
    )
    np.testing.assert_array_equal(values[0], pixels[1:15, 5:19])


def test_crop_keeps_the_aspect_of_a_wide_model():
    assert PictureRecipe("crop").window((160, 160), (64, 32)) == (10, 45, 150, 115)


@pytest.mark.parametrize("antialias", [True, False])
@pytest.mark.parametrize(("rows", "columns", "top", "left"), [(13, 12, 2, 0), (8, 15, 0, 1)])
def test_a_letterbox_centres_the_picture_on_grey(rows, columns, top, left, antialias, tmp_path):
    expected = np.full((rows, columns, 3), 114)
    expected[top : top + 8, left : left + 12] = RGB
    recipe = PictureRecipe("letterbox", scale=1, antialias=antialias)
    values = only_sample(save(tmp_path / "a.png"), {"x": (1, rows, columns, 3)}, recipe)
    np.testing.assert_array_equal(values[0], expected)


@pytest.mark.parametrize(("size", "black_rows"), [((40, 19), [2, 3, 4, 5]), ((900, 2), [3])])
def test_a_letterbox_keeps_the_aspect(size, black_rows, tmp_path):
    Image.new("L", size).save(tmp_path / "a.png")
    values = only_sample(tmp_path, {"x": (1, 8, 8)}, PictureRecipe("letterbox", scale=1))
    assert values[0].tolist() == [[0 if row in black_rows else 114] * 8 for row in range(8)]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([255, 10, 20, 255, 255, 100, 200, 255], [15, 150]),  # the centres are at 1.5 and 5.5
        ([0, 100], [0, 25, 75, 100]),  # the edges repeat
        ([0, 40, 120], [10, 100]),  # the centres are at 0.25 and 1.75
        ([1, 2], [2]),  # a half rounds up
    ],
)
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_without_antialiasing_only_the_nearest_pixels_count(row, expected, turn, tmp_path):
    path, expected = save(tmp_path / "a.png", turn(np.uint8([row]))), turn([expected])
    recipe = PictureRecipe(scale=1, antialias=False)
    values = only_sample(path, {"x": (1, 1, *expected.shape)}, recipe)
    np.testing.assert_array_equal(values[0, 0], expected)


def test_pictures_of_mixed_sizes_in_subfolders_fill_a_fixed_batch(tmp_path):
    for index, name in enumerate(["a/1.png", "a/2.png", "b/0.png", "b/1.png"]):
        save(tmp_path / name, np.full((5 + index, 9, 3), index, np.uint8))
    (tmp_path / "b" / "loop").symlink_to(tmp_path)
    samples = load_samples(tmp_path, {"x": (2, 3, 4, 4)}, RAW)
    assert [sample["x"][:, 0, 0, 0].tolist() for sample in samples] == [[0, 1], [2, 3]]
    assert (samples.pictures, samples.recipe) == (("x",), RAW)
    with pytest.raises(HptqError, match="differ in size"):
        load_samples(tmp_path, {"x": (1, 3, None, None)})


def test_a_picture_of_an_unknown_format_is_left_out_with_a_warning(tmp_path):
    save(tmp_path / "a.png")
    (tmp_path / "b.heic").touch()
    with pytest.warns(HptqWarning, match=r"b\.heic"):
        assert len(load_samples(tmp_path, CHANNELS_LAST)) == 1


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.webp"])
@pytest.mark.parametrize("kept", [0, 0.1, 0.9])
def test_a_truncated_picture_is_named(name, kept, tmp_path):
    content = save(tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(len(content) * kept)])
    with pytest.raises(HptqError, match=name):
        only_sample(tmp_path)


@pytest.mark.parametrize("side", [12_000, 100_000])
def test_a_huge_picture_is_refused_from_its_header(side, tmp_path):
    content = bytearray(save(tmp_path / "a.png").read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(HptqError, match="limit"):
        load_samples(tmp_path, CHANNELS_LAST)


def test_a_model_that_takes_no_pictures_says_so(tmp_path):
    with pytest.raises(HptqError, match="no axis of 1 or 3 channels"):
        load_samples(save(tmp_path / "a.png"), {"x": (1, 640)})


@pytest.mark.parametrize(
    "options",
    [
        {"resize": "pad"},
        {"std": (1, 0, 1)},
        {"mean": (1, 2)},
        {"scale": np.nan},
        {"bgr": "no"},
        {"antialias": 0},
    ],
)
def test_a_bad_recipe_names_its_field(options):
    with pytest.raises(HptqError, match=next(iter(options))):
        PictureRecipe(**options)


def test_a_recipe_survives_json():
    recipe = PictureRecipe("crop", mean=np.float32([0.5]), std=[1, 2, 3])
    assert PictureRecipe(**json.loads(json.dumps(dataclasses.asdict(recipe)))) == recipe
