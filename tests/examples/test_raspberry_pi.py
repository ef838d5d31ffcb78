import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hptq_tvm import api

EXAMPLES = Path(__file__).parents[2] / "examples"
GARMENTS = np.array(
    [
        "T-shirt",
        "trousers",
        "pullover",
        "dress",
        "coat",
        "sandal",
        "shirt",
        "sneaker",
        "bag",
        "boot",
    ]
)


@pytest.mark.needs("make", "aarch64-linux-gnu-gcc", "qemu-aarch64")
def test_the_program_names_what_the_reference_does_on_any_number_of_threads(tmp_path):
    def make(threads):
        tools = f"HPTQ={sys.executable} -m hptq_tvm", f"PYTHON={sys.executable}"
        options = f"BUILD={tmp_path}", "PICTURES=20", f"THREADS={threads}"
        command = ["make", "-s", "-C", EXAMPLES / "raspberry-pi", *tools, *options]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "warning:" not in done.stderr
        return done.stdout.split()[-20:]

    answers = [make(threads) for threads in (4, 1)]
    with np.load(EXAMPLES / "fashion" / "test.npz") as test:
        pixels, labels = test["pixels"][:20], test["labels"][:20]
    logits = api.run(tmp_path / "fashion", {"pixels": pixels}, reference=True).outputs["logits"]
    assert answers == [list(GARMENTS[logits.argmax(axis=-1).ravel()])] * 2
    assert np.mean(answers[0] == GARMENTS[labels]) >= 0.8
