"""Each folder holds files as a release wrote them. They never change; a new version adds a folder.

The network has every operator of the dialect. `outputs.npz` is what it gave for `samples.npy`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from hptq_tvm import api, ir
from hptq_tvm.cli import main

pytestmark = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("v*")), ids=lambda p: p.name
)


def assert_same_outputs(result, folder):
    np.testing.assert_equal(result.outputs, dict(np.load(folder / "outputs.npz")))


@pytest.mark.parametrize("reference", [False, True])
def test_a_stored_package_gives_the_outputs_that_it_gave(folder, reference):
    assert_same_outputs(
        api.run(folder / "package", folder / "samples.npy", reference=reference), folder
    )


def test_stored_ir_opens_whole_and_compiles_to_the_same_outputs(folder, tmp_path):
    graph = ir.load(folder / "quantized.hptq")
    assert ir.Level.QUANTIZED | ir.Level.STATISTICS in graph.level
    assert all(tensor.fidelity for tensor in graph.tensors.values())
    package = api.compile(graph, target="c", output=tmp_path / "package")
    assert_same_outputs(api.run(package, folder / "samples.npy"), folder)


def test_a_stored_config_builds_for_a_stored_descriptor(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    assert main(["compile", "--config", str(copy / "build.toml")]) == 0
    package = api.load(copy / "built")
    assert (package.manifest["name"], package.target.ram) == ("stored", 65536)
    assert "z=12" in package.manifest["pipeline"]
    assert "equalize" not in package.manifest["pipeline"]
