"""The built wheel and the example plugin, in a new environment outside the checkout."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def test_the_wheel_and_a_separate_plugin_install_and_compile(tmp_path):
    home = tmp_path / "my files"

    def run(*command):
        done = subprocess.run(command, cwd=home, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    shutil.copytree(ROOT / "examples/fashion", home)
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
    (wheel,) = home.glob("*.whl")
    shipped = zipfile.ZipFile(wheel).namelist()
    sources = [ROOT / "hptq_tvm", *(ROOT / "plugins").iterdir(), *(ROOT / "targets").iterdir()]
    for package in sources:
        files = (p for p in package.rglob("*") if p.is_file() and "__pycache__" not in p.parts)
        assert {p.relative_to(package.parent).as_posix() for p in files} <= set(shipped)
        assert f"{package.name}/py.typed" in shipped

    run(sys.executable, "-m", "venv", "environment")
    pip, hptq = (home / "environment/bin" / name for name in ("pip", "hptq"))
    run(pip, "install", "--quiet", "--no-compile", wheel, ROOT / "examples/plugin")
    flags = [
        "--target",
        "acme-dsp",
        "--preset",
        "paper",
        "--pass-config",
        "weight-thresholds.error=huber",
    ]
    run(hptq, "compile", "model.onnx", "-c", "calibration.npz", "-o", "a package", *flags)
    manifest = json.loads((home / "a package/manifest.json").read_text())
    assert "symmetric-codes{limit=127},correct-bias" in manifest["pipeline"]
    assert "error=huber" in manifest["pipeline"]
    assert "pointwise_acme" in {layer["kernel"] for layer in manifest["layers"]}

    pictures = np.load(home / "test.npz")
    np.save(home / "few.npy", pictures["pixels"][:50])
    run(hptq, "run", "a package", "-i", "few.npy", "-o", "code.npz")
    run(hptq, "run", "a package", "-i", "few.npy", "-o", "numpy.npz", "--reference")
    logits = np.load(home / "code.npz")["logits"]
    np.testing.assert_array_equal(logits, np.load(home / "numpy.npz")["logits"])
    assert np.mean(logits[:, 0].argmax(axis=1) == pictures["labels"][:50]) > 0.8
