import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image


@pytest.mark.parametrize("flags", ["--resize letterbox --no-antialias", "--config build.toml"])
def test_a_package_remembers_how_pictures_are_resized(flags, hptq, paper):
    Path("build.toml").write_text('resize = "letterbox"\nantialias = false')
    paper(*flags.split())
    recipe = json.loads(Path("out/manifest.json").read_text())["pictures"]
    assert (recipe["resize"], recipe["antialias"]) == ("letterbox", False)
    pixels = np.random.default_rng(0).integers(0, 256, (12, 18, 3), np.uint8)
    Image.fromarray(pixels).save("a.png")
    expected = np.full((6, 6, 3), 114)
    expected[1:5] = pixels[1::3, 1::3]  # at a third of the size, each centre is a pixel's
    np.save("a.npy", expected.transpose(2, 0, 1)[None] / 255)
    for suffix in ("png", "npy"):
        hptq(f"run out --reference -i a.{suffix} -o {suffix}.npz")
    np.testing.assert_array_equal(np.load("png.npz")["scores"], np.load("npy.npz")["scores"])


def test_dim_sixteen_bit_pictures_get_one_warning(hptq, paper):
    paper("--scale", "1/255")
    Path("dim").mkdir()
    for index in range(3):
        Image.fromarray(np.full((6, 6), 4000, np.uint16)).save(f"dim/{index}.png")
    assert hptq("run out --reference -i dim -o dim.npz").err.count("lowest") == 1
