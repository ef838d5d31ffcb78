"""Each folder holds files as a release wrote them. They never change; a new version adds a folder.

The network has every operator of the dialect. `outputs.npz` is what it gave for `samples.npy`.
Only saved IR has a version 2, so that folder holds the same network as an archive and as text.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from hptq_tvm import api, ir
from hptq_tvm.cli import main

FORMATS = Path(__file__).parent
V1 = FORMATS / "v1"


def assert_same_outputs(result):
    np.testing.assert_equal(result.outputs, dict(np.load(V1 / "outputs.npz")))


@pytest.mark.parametrize("reference", [False, True])
def test_a_stored_package_gives_the_outputs_that_it_gave(reference):
    assert_same_outputs(api.run(V1 / "package", V1 / "samples.npy", reference=reference))


@pytest.mark.parametrize("file", ["v1/quantized.hptq", "v2/quantized.hptq", "v2/quantized.hir"])
def test_stored_ir_opens_whole_and_compiles_to_the_same_outputs(file, tmp_path):
    graph = ir.load(FORMATS / file)
    assert ir.Level.QUANTIZED | ir.Level.STATISTICS in graph.level
    assert all(tensor.fidelity for tensor in graph.tensors.values())
    package = api.compile(graph, target="c", output=tmp_path / "package")
    assert_same_outputs(api.run(package, V1 / "samples.npy"))


def test_the_preset_that_made_stored_ir_has_nothing_left_to_do_on_it(tmp_path):
    options = api.Options(preset="best")
    package = api.compile(V1 / "quantized.hptq", target="c", output=tmp_path / "p", options=options)
    assert_same_outputs(api.run(package, V1 / "samples.npy"))


def test_a_stored_config_builds_for_a_stored_descriptor(tmp_path):
    copy = shutil.copytree(V1, tmp_path / "copy")
    assert main(["compile", "--config", str(copy / "build.toml")]) == 0
    package = api.load(copy / "built")
    assert (package.manifest["name"], package.target.ram) == ("stored", 65536)
    assert "z=12" in package.manifest["pipeline"]
    assert "equalize" not in package.manifest["pipeline"]
