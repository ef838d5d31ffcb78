import json
from pathlib import Path

import numpy as np
from PIL import Image


def test_json_is_all_that_goes_to_standard_output(hptq, paper):
    paper()
    outcome = hptq("run out --fill-mode random --json --profile --print-top 2 --repeat 3")
    figures = json.loads(outcome.out)
    assert figures.keys() == {"latency_ms", "flash_bytes", "ram_bytes", "stack_bytes", "layers"}
    assert [layer["macs"] for layer in figures["layers"][:2]] == [36 * 32 * 27, 36 * 4 * 32]
    assert "scores, sample 0:" in outcome.err


def test_fill_mode_and_print_top_agree_with_the_saved_outputs(hptq, paper):
    paper()
    np.save("ones.npy", np.ones((1, 3, 6, 6), np.float32))
    hptq("run out --inputs ones.npy --outputs result.npz --reference")
    order = np.argsort(-np.load("result.npz")["scores"].ravel(), kind="stable")
    words = hptq("run out --fill-mode ones --print-top 2 --reference").out.split()
    assert [int(words[3]), int(words[5])] == order[:2].tolist()


def test_the_package_remembers_how_pictures_become_inputs(hptq, paper):
    paper("--scale", "1/128", "--mean", "1", "--bgr")
    pixels = np.random.default_rng(0).integers(0, 256, (6, 6, 3), np.uint8)
    Image.fromarray(pixels).save("one.png")
    np.save("one.npy", pixels[..., ::-1].transpose(2, 0, 1) / 128 - 1)
    assert "warning" not in hptq("run out -i one.png -o picture.npz --reference").err
    hptq("run out -i one.npy -o array.npz --reference")
    assert Path("picture.npz").read_bytes() == Path("array.npz").read_bytes()


def test_pictures_without_a_recipe_are_warned_of(hptq, paper):
    paper()
    Image.new("RGB", (6, 6)).save("one.png")
    assert "no recipe for pictures" in hptq("run out -i one.png --reference").err


def test_mistakes_are_explained(hptq, paper):
    assert "not a package" in hptq("run nowhere -i data.npy", status=2).err
    paper()
    assert "--fill-mode" in hptq("run out", status=2).err
    assert "not a count" in hptq("run out -i data.npy --repeat 0", status=2).err
    assert "is a folder" in hptq("run out -i data.npy --reference -o out", status=2).err
