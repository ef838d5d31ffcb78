"""`--port`, against the example firmware on QEMU's serial port."""

import json
import os
import re
import select
import subprocess
import sys
import threading
import tty
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from hptq_tvm import api, backend, package
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError
from hptq_tvm.package import serial_line
from hptq_tvm.target import load_target
from hptq_tvm.testing import hard_samples
from tests.backend.graphs import mobile_network, streaming_network, tiny_network

pytestmark = [
    pytest.mark.needs("make", "arm-none-eabi-gcc", "qemu-system-arm"),
    pytest.mark.filterwarnings("ignore::hptq_tvm.errors.HptqWarning"),
]

EXAMPLES = Path(__file__).parents[2] / "examples"


def written(graph, folder, target="cortex-m4"):
    return package.write(backend.build(graph, load_target(target), "model"), folder / "model")


def firmware_of(built):
    command = ["make", "-C", EXAMPLES / "serial-port", f"BUILD={built.path.parent}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\.[ch]:\d+:\d+: warning", done.stderr), done.stderr
    return built.path.parent / "firmware.elf"


@contextmanager
def board(image):
    """Yields the serial port, and a function that resets the board. An instruction is 1 ns."""
    options = "-M mps2-an386 -display none -monitor stdio -serial pty -semihosting -icount shift=0"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command = ["qemu-system-arm", *options.split(), "-kernel", image]
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as qemu:
        try:
            port = next(found[0] for line in qemu.stdout if (found := re.search(r"/dev/\S+", line)))
            yield port, lambda: qemu.stdin.write("system_reset\n")
        finally:
            qemu.kill()


@contextmanager
def cable(port, disturb):
    """Yields another port, whose bytes pass through `disturb(data, is_request)` on their way."""
    far, (near, own) = os.open(port, os.O_RDWR | os.O_NOCTTY), os.openpty()
    tty.setraw(far), tty.setraw(own)
    unplugged = threading.Event()

    def relay():
        while not unplugged.is_set():
            for source in select.select([near, far], [], [], 0.05)[0]:
                data = disturb(os.read(source, 4096), source == near)
                os.write(far if source == near else near, data)

    (thread := threading.Thread(target=relay, daemon=True)).start()
    try:
        yield os.ttyname(own)
    finally:
        unplugged.set()
        thread.join(5)
        for descriptor in (far, near, own):
            os.close(descriptor)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    built = written(mobile_network(16), tmp_path_factory.mktemp("small"))
    return built, firmware_of(built)


@pytest.fixture(scope="module")
def streaming(tmp_path_factory):
    built = written(streaming_network(), tmp_path_factory.mktemp("streaming"))
    return built, firmware_of(built)


def steps_for(built, count):
    rng, graph = np.random.default_rng(0), built.graph
    return [
        {port.name: rng.normal(size=port.shape).astype(np.float32) for port in graph.plain_inputs}
        for _ in range(count)
    ]


def assert_exact(built, samples, port):
    got = built.run(samples, port=port)
    np.testing.assert_equal(got.outputs, built.run(samples, reference=True).outputs)
    return got


def keyword_spotter(folder):
    """MLPerf Tiny's DS-CNN if the environment names it and its samples, or else a smaller one."""
    if model := os.environ.get("HPTQ_TEST_KWS_MODEL"):
        return model, os.environ["HPTQ_TEST_KWS_SAMPLES"]
    script = EXAMPLES / "keyword-spotting" / "make_model.py"
    subprocess.run([sys.executable, script, folder], check=True)
    return folder / "model.onnx", folder / "calibration.npz"


def test_a_keyword_spotter_on_the_board_equals_the_reference(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model, data = keyword_spotter(tmp_path)
    with np.load(data) as arrays:
        samples = max(arrays.values(), key=np.size).astype(np.float32)
    np.save("calibration.npy", samples[:64]), np.save("few.npy", samples[64:76])
    built = api.compile(
        model, "calibration.npy", target="cortex-m4", name="model", output=tmp_path / "model"
    )
    run, evaluate = ["run", "model", "-i", "few.npy"], ["eval", "model", "-i", "few.npy", "--json"]

    def printed(*words):
        capsys.readouterr()
        assert main(words) == 0
        return json.loads(capsys.readouterr().out)

    with board(firmware_of(built)) as (port, _):
        figures = printed(*run, "--port", port, "-o", "board.npz", "--json")
        evaluation = printed(*evaluate, "--model", str(model), "--port", port)
    printed(*run, "--reference", "-o", "reference.npz", "--json")
    np.testing.assert_equal(dict(np.load("board.npz")), dict(np.load("reference.npz")))
    assert evaluation == printed(*evaluate, "--model", str(model), "--reference")
    # The board's SysTick runs at 25 MHz, and so ticks once in 40 instructions.
    instructions = printed(*run, "--json")["instructions"]
    assert figures["cycles"] == pytest.approx(instructions / 40, rel=0.02)


@pytest.mark.parametrize("which", ["small", "streaming"])
def test_noise_on_the_line_changes_no_result(which, request):
    (built, image), rng, hits = request.getfixturevalue(which), np.random.default_rng(0), []

    def noisy(data, is_request):
        codes = bytearray(data)
        for place in np.flatnonzero(rng.random(len(data)) < 0.004)[::-1]:
            hits.append(is_request)  # A byte is lost, changed, or becomes two.
            codes[place : place + 1] = rng.bytes(rng.integers(3))
        return bytes(codes)

    with board(image) as (port, _), cable(port, noisy) as end:
        assert_exact(built, steps_for(built, 30 if which == "streaming" else 6), end)
    assert len(hits) > 8
    assert any(hits)


def test_a_step_whose_answer_is_lost_is_not_taken_twice(streaming):
    (built, image), last = streaming, {"request": b"", "lost": 0}

    def deaf_at_first(data, is_request):
        if is_request:
            last.update(is_new=data != last["request"], request=data)
        elif last["request"][1:2] == b"G" and last["is_new"]:
            last["lost"] += 1
            return b""
        return data

    with board(image) as (port, _), cable(port, deaf_at_first) as end:
        assert_exact(built, steps_for(built, 4), end)
    assert last["lost"] >= 4


@pytest.mark.parametrize("which", ["small", "streaming"])
def test_a_board_that_is_reset_goes_on_where_it_was(which, request):
    (built, image), commands = request.getfixturevalue(which), []
    with board(image) as (port, reset):

        def resetting(data, is_request):
            commands.extend([data[1:2]] * is_request)
            if is_request and data[1:2] == b"G" and commands.count(b"G") in (3, 9):
                reset()
            return data

        with cable(port, resetting) as end:
            assert_exact(built, steps_for(built, 10), end)
    assert b"H" in commands[commands.index(b"G") :]


def test_a_board_that_keeps_resetting_is_reported(small):
    built, image = small
    with board(image) as (port, reset):

        def resetting(data, is_request):
            if is_request and data[1:2] == b"W":
                reset()
            return data

        with cable(port, resetting) as end, pytest.raises(HptqError, match="keeps resetting"):
            built.run(steps_for(built, 20), port=end)


def test_a_firmware_with_another_model_is_named_by_its_hash(small, tmp_path):
    (flashed, image), other = small, written(tiny_network(), tmp_path)
    hashes = [built.manifest["files"]["model.ir"][:12] for built in (flashed, other)]
    with board(image) as (port, _), pytest.raises(HptqError, match=".*".join(hashes)):
        other.run(hard_samples(other.graph), port=port)


def test_a_firmware_for_another_target_is_named(small, tmp_path):
    (flashed, image) = small
    other = written(flashed.graph, tmp_path, "cortex-m3")
    with board(image) as (port, _), pytest.raises(HptqError, match=r"'cortex-m4'.*'cortex-m3'"):
        other.run(hard_samples(other.graph), port=port)


def test_a_firmware_with_a_damaged_weight_is_refused(small, tmp_path):
    built, image = small
    numbers = re.search(
        r"uint8_t layer0_records\[\] = {(.*?)}", (built.path / "model.c").read_text(), re.S
    )
    weights, data = bytes(map(int, re.findall(r"\d+", numbers[1]))), image.read_bytes()
    (tmp_path / "damaged.elf").write_bytes(data.replace(weights, weights[:-1] + b"\x5a"))
    with board(tmp_path / "damaged.elf") as (port, _), pytest.raises(HptqError, match="damaged"):
        built.run(hard_samples(built.graph), port=port)


def test_a_port_with_no_firmware_or_none_at_all_is_bad_input(small, monkeypatch, capsys):
    monkeypatch.setattr(serial_line, "PATIENCE", 0.3)
    ends, run = os.openpty(), ["run", str(small[0].path), "--fill-mode", "zeros", "--port"]
    for port, cause in (
        (os.ttyname(ends[1]), "no firmware answers at 115200 baud"),
        (str(small[0].path / "absent"), "cannot open it as a serial port"),
        (str(small[0].path / "model.h"), "cannot open it as a serial port"),
    ):
        assert main([*run, port]) == 2
        assert cause in " ".join(capsys.readouterr().err.split())
    assert main([*run, "COM3", "--reference"]) == 2
    for end in ends:
        os.close(end)
