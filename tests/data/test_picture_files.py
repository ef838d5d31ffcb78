"""The files are written byte by byte, since Pillow cannot write most of them."""

import struct
import zlib

import numpy as np
import pytest
from PIL import Image, TiffImagePlugin

from hptq_tvm.data import PictureRecipe, load_samples
from hptq_tvm.errors import HptqError, HptqWarning

SHARES = np.array([[0, 1, 1 / 3], [2 / 3, 1, 0]])


def pixels_of(content, folder, name="a.tif", channels=1):
    (folder / name).write_bytes(content)
    inputs = {"x": (1, None, None, channels)}
    return load_samples(folder / name, inputs, PictureRecipe(scale=1))[0]["x"].squeeze()


def packed(rows, bits, order=">"):
    if bits % 8 == 0:
        return rows.astype(f"{order}u{bits // 8}").tobytes()
    digits = (rows[..., None] >> np.arange(bits)[::-1]) & 1
    return np.packbits(digits.reshape(len(rows), -1), axis=1).tobytes()


def tiff(planes, bits, order="<", deflate=False, **more):
    """A TIFF with a strip for each plane. `more` holds tags by their names in Pillow."""
    strips = [(zlib.compress if deflate else bytes)(packed(p, bits, order)) for p in planes]
    named = {
        "IMAGEWIDTH": [planes[0].shape[1]],
        "IMAGELENGTH": [planes[0].shape[0]],
        "BITSPERSAMPLE": [bits] * len(planes),
        "COMPRESSION": [8 if deflate else 1],
        "PHOTOMETRIC_INTERPRETATION": [1],
        "SAMPLESPERPIXEL": [len(planes)],
        "STRIPOFFSETS": np.cumsum([8, *map(len, strips)])[:-1].tolist(),
        "STRIPBYTECOUNTS": list(map(len, strips)),
    } | {name.upper(): [value] for name, value in more.items()}
    numbers = {"ORIENTATION": 274, **vars(TiffImagePlugin)}
    body, entries = b"".join(strips), b""
    for tag, values in sorted((numbers[name], values) for name, values in named.items()):
        data = struct.pack(f"{order}{len(values)}H", *values).ljust(4, b"\0")
        if len(data) > 4:
            data, body = struct.pack(f"{order}I", 8 + len(body)), body + data
        entries += struct.pack(f"{order}HHI", tag, 3, len(values)) + data
    header = {"<": b"II", ">": b"MM"}[order] + struct.pack(f"{order}HI", 42, 8 + len(body))
    return header + body + struct.pack(f"{order}H", len(named)) + entries + bytes(4)


def levels(top):
    return np.round(SHARES * top).astype(int)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 12, 16])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("photometric", [0, 1], ids=["white is zero", "black is zero"])
@pytest.mark.parametrize(
    "options", [{}, {"deflate": True}, {"planar_configuration": 2}], ids=["raw", "zip", "planar"]
)
def test_a_grey_tiff_spans_black_to_white(bits, order, photometric, options, tmp_path):
    samples = levels(2**bits - 1)
    content = tiff([samples], bits, order, photometric_interpretation=photometric, **options)
    expected = samples * 255 // (2**bits - 1)
    expected = expected if photometric else 255 - expected
    np.testing.assert_array_equal(pixels_of(content, tmp_path), expected)


@pytest.mark.parametrize("bits", [8, 16])
def test_a_tiff_may_keep_each_colour_in_a_plane(bits, tmp_path):
    planes = [np.roll(levels(2**bits - 1), shift) for shift in range(3)]
    content = tiff(planes, bits, photometric_interpretation=2, planar_configuration=2)
    expected = np.dstack([np.roll(levels(255), shift) for shift in range(3)])
    np.testing.assert_array_equal(pixels_of(content, tmp_path, channels=3), expected)
    assert not TiffImagePlugin.READ_LIBTIFF


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_a_grey_tiff_is_turned_once(bits, tmp_path):
    content = tiff([np.rot90(levels(2**bits - 1))], bits, orientation=6)
    np.testing.assert_array_equal(pixels_of(content, tmp_path), levels(255))


@pytest.mark.parametrize(
    ("bits", "kind", "words"),
    [
        (32, 1, "32-bit unsigned"),
        (32, 2, "32-bit signed"),
        (32, 3, "32-bit floating-point"),
        (64, 3, "64-bit floating-point"),
        (16, 2, "16-bit signed"),
        (8, 2, "8-bit signed"),
        (14, 1, "14-bit unsigned"),
    ],
)
def test_a_tiff_of_other_samples_is_refused_with_the_cause(bits, kind, words, tmp_path):
    (tmp_path / "a.tif").write_bytes(tiff([levels(99)], bits, sampleformat=kind))
    with pytest.raises(HptqError, match=words):
        load_samples(tmp_path, {"x": (1, 1, 2, 3)})


def test_sixteen_bits_that_hold_twelve_get_a_warning(tmp_path):
    with pytest.warns(HptqWarning, match="lowest 12 bits"):
        assert pixels_of(tiff([levels(4095)], 16), tmp_path).max() == 16


@pytest.mark.parametrize("top", [3, 99, 1023, 65535])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_ppms_maxval_is_white(top, channels, tmp_path):
    header = f"P{5 + channels // 2} 3 2 {top}\n".encode()
    content = header + packed(levels(top).repeat(channels, axis=1), 8 if top < 256 else 16)
    np.testing.assert_array_equal(pixels_of(content, tmp_path, "a.ppm"), levels(255))


@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_a_deep_png_has_its_whole_range_whatever_bits_are_significant(
    colour_type, channels, tmp_path
):
    rows = b"".join(b"\0" + packed(row.repeat(channels), 16) for row in levels(65535))
    chunks = (
        b"IHDR" + struct.pack(">IIBBxxx", 3, 2, 16, colour_type),
        b"sBIT" + bytes([12] * channels),
        b"IDAT" + zlib.compress(rows),
        b"IEND",
    )
    content = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )
    np.testing.assert_array_equal(pixels_of(content, tmp_path, "a.png"), levels(255))


def with_exif(exif, pixels, folder, name):
    Image.fromarray(pixels.astype(np.uint8)).save(
        folder / name, exif=exif, quality=100, lossless=True
    )
    return pixels_of((folder / name).read_bytes(), folder, name)


#: EXIF says at which sides of the scene the stored first row and first column lie.
STORED = {
    1: np.asarray,
    2: np.fliplr,
    3: np.flip,
    4: np.flipud,
    5: np.transpose,
    6: np.rot90,
    7: lambda scene: np.flip(scene).T,
    8: lambda scene: np.rot90(scene, -1),
}


@pytest.mark.parametrize("orientation", STORED)
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_the_orientation_holds_beside_a_mistyped_tag(orientation, name, tmp_path):
    software_as_a_fraction = struct.pack("<HHII", 305, 5, 1, 38)
    tags = struct.pack("<HHII", 274, 3, 1, orientation) + software_as_a_fraction
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + struct.pack("<III", 0, 1, 2)
    values = with_exif(exif, STORED[orientation](levels(255)), tmp_path, name)
    np.testing.assert_allclose(values, levels(255), atol=2)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_unreadable_exif_data_leave_the_picture_as_it_is(name, tmp_path):
    values = with_exif(b"Exif\0\0nonsense", levels(255), tmp_path, name)
    np.testing.assert_allclose(values, levels(255), atol=2)
