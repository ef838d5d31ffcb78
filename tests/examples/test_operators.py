"""The example operators, as a user of their files meets them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hptq_tvm import api, ir, plugins
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import read_model
from hptq_tvm.testing import Builder, assert_conforms, assert_equals_reference
from tests.frontend.network import Network

FOLDER = Path(__file__).parents[2] / "examples/operators"
TOOLS = ("cc", "arm-none-eabi-gcc", "riscv64-unknown-elf-gcc", "aarch64-linux-gnu-gcc")
NODES = {
    "lrn": lambda net, x: net("LRN", x, size=3, alpha=0.5),
    "cumsum": lambda net, x: net("CumSum", x, np.array(1)),
}


def using(name):
    return plugins.using(str(FOLDER / f"{name}.py"))


def model_with(name):
    net = Network()
    net.conv(NODES[name](net, net("Relu", net.conv(net.input(1, 3, 6, 6), 8))), 4, name="y")
    return net.model(), net.normal(96, 3, 6, 6)


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("lrn", {"size": 4, "alpha": 0.5, "activation": "relu"}),
        ("cumsum", {"activation": "swish"}),
        ("cumsum", {"exclusive": True, "reverse": True}),
    ],
)
def test_an_example_conforms(name, fields):
    with using(name):
        b = Builder()
        b.node(ir.operator(f"{name}.{name}"), (b.input(4, 3, 7),), **fields)
        assert_conforms(b.graph())


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("options", [{}, {"exclusive": 1}, {"reverse": 1}])
def test_cumsum_on_any_axis_is_onnxruntimes(axis, options):
    net = Network()
    net("CumSum", net.input(2, 3, 4), np.array(axis), **options)
    with using("cumsum"):
        assert len(net.imported().of_type(ir.operator("cumsum.cumsum"))) == 1


@pytest.mark.needs(*TOOLS, "qemu-system-arm", "qemu-system-riscv32", "qemu-aarch64")
@pytest.mark.parametrize("name", NODES)
def test_the_core_refuses_an_example_and_its_plugin_runs_it_on_each_kind_of_target(name, tmp_path):
    model, x = model_with(name)
    with pytest.raises(HptqError, match="this operator is not compiled"):
        read_model(model)
    with using(name):
        package = api.compile(model, x[:64], output=tmp_path / "package")
        assert api.evaluate(package, model, x[64:]).sqnr_db["y"] > 24
        api.export(package, tmp_path / "qdq.onnx")
        for target in ("c", "cortex-m0plus", "cortex-m55", "rv32imc", "cortex-a53"):
            assert_equals_reference(package.graph, target)


@pytest.mark.parametrize("file", ["saved.hptq", "saved.hir"])
def test_a_file_names_the_plugin_that_it_needs(file, tmp_path):
    with using("cumsum"):
        ir.save(api.optimize(model_with("cumsum")[0]), tmp_path / file)
    command = [sys.executable, "-m", "hptq_tvm", "opt", tmp_path / file]
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode == 2
    assert "needs the plugin 'cumsum'" in " ".join(refused.stderr.split())
    listing = subprocess.check_output([*command, "-p", FOLDER / "cumsum.py"], text=True)
    assert "= cumsum.cumsum " in listing
