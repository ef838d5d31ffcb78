import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import backend, package, plugins, reference
from hptq_tvm.errors import HptqError, HptqWarning
from hptq_tvm.package import harness
from hptq_tvm.target import load_target
from hptq_tvm.testing import Builder, integer, random_samples
from tests.backend.graphs import c_target, mobile_network, tiny_network

pytestmark = pytest.mark.needs("cc")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    program = backend.build(tiny_network(), c_target("-O0"), "net")
    return package.load(package.write(program, tmp_path_factory.mktemp("run") / "p").path)


def launched_by(monkeypatch, built, *launcher):
    board = plugins.find("hptq_runners", "native", "runner")(built.target)
    board = replace(board, launcher=launcher, packages=("emulator-package",))
    monkeypatch.setattr(plugins, "find", lambda *_: lambda _: board)


def test_outputs_are_stacked_in_the_order_of_the_samples(built):
    samples = random_samples(built.graph, 4)
    result = built.run(samples, repeat=3)
    expected = [reference.run(built.graph, sample)["layer"] for sample in samples]
    np.testing.assert_array_equal(result.outputs["layer"], expected)
    assert set(result.figures) == {"latency_ms", "flash_bytes", "ram_bytes", "stack_bytes"}
    assert 0 < result.figures["stack_bytes"] < 4096


def test_an_input_that_is_also_an_output_survives(tmp_path):
    b = Builder()
    x, _ = b.input(8, 4, 4), b.input(1, 1, 3, name="unread")
    graph = integer(b.graph(x, b.depthwise(x)))
    samples = random_samples(graph, 1)
    built = package.write(backend.build(graph, c_target(), "model"), tmp_path / "model")
    outputs = built.run(samples).outputs
    np.testing.assert_allclose(outputs["x"][0], samples[0]["x"], atol=graph["x"].grid.step)


def test_a_native_profile_gives_each_layer_a_time(built):
    (layer,) = built.run(random_samples(built.graph, 1), profile=True, repeat=5).layers
    assert layer["ns_per_mac"] == pytest.approx(layer["latency_ms"] * 1e6 / 864)
    assert layer["latency_ms"] > 0


@pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
def test_profiled_instructions_add_up_and_leave_the_total_alone(tmp_path):
    graph, target = mobile_network(), replace(load_target("cortex-m4"), kernels=())
    built = package.write(backend.build(graph, target, "net"), tmp_path / "p")
    plain, profiled = (built.run(random_samples(graph, 1), profile=on) for on in (False, True))
    one_tick = 40  # of the board's clock
    assert abs(profiled.figures["instructions"] - plain.figures["instructions"]) <= one_tick
    total = sum(layer["instructions"] for layer in profiled.layers)
    assert total == pytest.approx(plain.figures["instructions"], rel=0.01)


def test_inputs_that_mostly_saturate_are_named(built):
    samples = random_samples(built.graph, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        built.run(samples, reference=True)
    with pytest.warns(HptqWarning, match="of input 'x' saturate"):
        built.run([{"x": sample["x"] * 255} for sample in samples], reference=True)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"features": ("warp_drive",)}, "this computer lacks warp_drive"),
        ({"machine": "vax"}, "this computer lacks vax"),
        ({"runner": {}}, "has no runner"),
        ({"toolchain": c_target(cc="absent-cc").toolchain}, "absent-cc.*apt-get install gcc"),
        ({"toolchain": c_target("-mnonsense").toolchain}, "(?s)failed for target.*-mnonsense"),
    ],
)
def test_a_target_that_cannot_run_here_is_refused(built, fields, message):
    elsewhere = replace(built, target=replace(built.target, **fields))
    with pytest.raises(HptqError, match=message):
        elsewhere.run(random_samples(built.graph, 1))


@pytest.mark.parametrize(
    ("launcher", "message"),
    [
        (("absent-emulator",), "absent-emulator.*apt-get install emulator-package"),
        (("sh", "-c", "echo HardFault; exit 7"), r"status 7\.\n  HardFault"),
        (("sh", "-c", "kill -SEGV $$"), "a signal ended it"),
        (("true",), "before it had written all its results"),
        (("sh", "-c", "exec sleep 60"), "still running after 1 seconds"),
    ],
)
def test_a_failure_of_the_program_is_explained(built, monkeypatch, launcher, message):
    launched_by(monkeypatch, built, *launcher)
    if "sleep" in launcher[-1]:
        monkeypatch.setattr(harness, "_START_SECONDS", 1)
    with pytest.raises(HptqError, match=message):
        built.run(random_samples(built.graph, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threads": 0}, "threads is 0"),
        ({"threads": 2}, "runs on one thread"),
        ({"repeat": 0}, "repeat is 0"),
        ({"reference": True, "profile": True}, "measures the generated code"),
    ],
)
def test_bad_options_are_refused(built, options, message):
    with pytest.raises(HptqError, match=message):
        built.run(random_samples(built.graph, 1), **options)


def test_loading_and_running_do_not_import_tvm(built):
    script = (
        "import sys, numpy; from hptq_tvm import package\n"
        "package.load(sys.argv[1]).run([{'x': numpy.zeros((1, 4, 4, 2))}])\n"
        "assert 'tvm' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, built.path], check=True)
