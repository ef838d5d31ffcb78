from dataclasses import dataclass

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from hptq_tvm.cli import main

MODEL = """
<ir_version: 9, opset_import: ["" : 17]>
net (float[N, 3, H, W] "in/put:0") => (float[N, 4] scores) {
    [first] a = Conv<pads = [1, 1, 1, 1]>("in/put:0", w1)
    [rectify] b = Relu(a)
    [second] c = Conv(b, w2)
    [pool] d = GlobalMaxPool(c)
    [flatten] scores = Flatten(d)
}
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def hptq(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with net.onnx and data.npy, and checks its exit status."""
    rng, model = np.random.default_rng(0), onnx.parser.parse_model(MODEL)
    for name, shape in {"w1": (32, 3, 3, 3), "w2": (4, 32, 1, 1)}.items():
        weight = rng.normal(size=shape).astype(np.float32) / 4
        model.graph.initializer.append(numpy_helper.from_array(weight, name))
    onnx.save(model, tmp_path / "net.onnx")
    np.save(tmp_path / "data.npy", rng.uniform(-1, 1, (48, 3, 6, 6)).astype(np.float32))
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        outcome = Outcome(main([*line.split(), *more]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def paper(hptq):
    """`compile` into `out`, with the quick preset and for the portable target."""

    def run(*more, status=0):
        return hptq(
            "compile net.onnx -c data.npy --preset paper --target c -o out", *more, status=status
        )

    return run
