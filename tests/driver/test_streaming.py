"""Models with state, from the source model to the package, each side on its own state."""

import json
import subprocess

import numpy as np
import onnx
import onnxruntime
import pytest

from hptq_tvm import api, ir, reference
from hptq_tvm.calibration import sqnr
from hptq_tvm.cli.program import main
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import assert_equals_reference, hard_samples, integer
from tests.frontend.network import Network
from tests.frontend.test_sequences import parsed, recurrent
from tests.legalization.test_compile import compiled as built_by_tvm

pytestmark = pytest.mark.needs("cc")

MICROCONTROLLERS = pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
TARGETS = [
    "c",
    "host",
    *(pytest.param(f"cortex-{n}", marks=MICROCONTROLLERS) for n in ("m0plus", "m4", "m55")),
]
STATES = {"packed": "packed_next", "cache": "cache_next"}


def streaming_model(dilation=3):
    """A dilated convolution with a cache, and an LSTM whose states lie interleaved in one input."""
    net = Network()
    x, packed = net.input(1, 4, 1), net.input(1, 1, 8, 2, name="packed")
    past = net("Concat", net.input(1, 4, 2 * dilation, name="cache"), x, axis=2)
    net("Slice", past, [1], [10**6], [2], name="cache_next")
    features = net("Conv", past, net.normal(6, 4, 3) / 3, dilations=[dilation])
    states = [net("Gather", packed, np.int64(n), axis=3) for n in range(2)]
    _, h, c = recurrent(net, "LSTM", net("Reshape", features, [1, 1, 6]), 8, states)
    net("Concat", *(net("Unsqueeze", s, [3]) for s in (h, c)), axis=3, name="packed_next")
    return net.model(net("MatMul", h, net.normal(8, 3), name="y"), "packed_next", "cache_next")


def signals(count, steps, seed=0):
    return np.random.default_rng(seed).normal(size=(count, steps, 1, 4, 1)).astype(np.float32)


def by_onnxruntime(model, sequences, states=STATES):
    session, results = onnxruntime.InferenceSession(model.SerializeToString()), []
    for sequence in sequences:
        state = {p.name: np.zeros(p.shape, np.float32) for p in session.get_inputs()[1:]}
        for x in sequence:
            y, *following = session.run(["y", *states.values()], {"x": x, **state})
            state = dict(zip(states, following, strict=True))
            results.append(y)
    return np.array(results)


def compiled(model, samples, folder, states=STATES, target="host", **options):
    options = api.Options(states=states, **options)
    return api.compile(model, samples, output=folder, options=options, name="net", target=target)


def steps_of(outputs):
    return outputs["y"].reshape(-1, *outputs["y"].shape[2:])


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    return compiled(streaming_model(), signals(12, 40), tmp_path_factory.mktemp("streaming") / "p")


def test_each_sequence_starts_from_zero_and_follows_the_source(package):
    x = signals(4, 50, seed=1)
    outputs = api.run(package, x).outputs
    assert {name: y.shape for name, y in outputs.items()} == {"y": (4, 50, 1, 1, 3)}
    measured = sqnr(by_onnxruntime(streaming_model(), x), steps_of(outputs))
    assert measured > 35 and 30 < package.graph.assessment.sqnr_db[0] < measured + 1
    assert api.evaluate(package, streaming_model(), x).sqnr_db["y"] == pytest.approx(measured)


@pytest.mark.parametrize("target", TARGETS)
def test_the_code_equals_the_reference_while_the_rings_go_round(package, target):
    assert_equals_reference(package.graph, target, [{"x": 3 * x} for x in signals(1, 20)[0]])


def test_a_state_is_split_into_what_it_holds(package):
    taps = sorted((package.graph[a.tensor].size, a.delay) for a, _ in package.graph.states)
    assert taps == [(4, 3), (4, 6), (8, 1), (8, 1)]


def test_shorter_sequences_are_filled_up_with_nan(package):
    long, short = signals(1, 5)[0], signals(1, 3, seed=1)[0]
    y = api.run(package, [long, short]).outputs["y"]
    np.testing.assert_array_equal(y[1, :3], api.run(package, short).outputs["y"][0])
    assert np.isnan(y[1, 3:]).all() and not np.isnan(y[0]).any()


def test_the_export_has_the_states_of_the_source(package, tmp_path):
    api.export(package, tmp_path / "qdq.onnx")
    x = signals(2, 20, seed=1)
    exported = by_onnxruntime(onnx.load(tmp_path / "qdq.onnx"), x)
    assert sqnr(steps_of(api.run(package, x).outputs), exported) > 45


TWO_STREAMS = """
#include <stdio.h>
#include <string.h>
#include "net.h"
NET_DEFINE_ARENA(arena);
NET_DEFINE_STATE(first);
NET_DEFINE_STATE(second);
static int step(void *state, int code) {
  memset(arena, 0x5A, sizeof arena);
  for (int i = 0; i < NET_INPUT0_COUNT; ++i) net_input0(arena)[i] = (net_input0_t)code;
  net_step(arena, state);
  return net_output0(arena)[0];
}
int main(void) {
  memset(first, 0x77, sizeof first);
  net_reset(first);
  net_reset(second);
  for (int i = 0; i < 15; ++i) {
    step(second, 100 - i);
    printf("%d ", step(first, 7 * i));
  }
  return 0;
}
"""


def test_two_streams_share_an_arena_and_keep_their_own_states(package, tmp_path):
    built = api.compile(package.graph, output=tmp_path / "p", target="c", name="net")
    (tmp_path / "two.c").write_text(TWO_STREAMS)
    flags = ["-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined", "-Ip"]
    subprocess.run(["cc", *flags, "two.c", "p/net.c", "-o", "two"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "two"], capture_output=True, check=True).stdout.split()
    graph, (port, *_) = built.graph, built.graph.inputs
    x = graph[port.tensor]
    steps = [{"x": port.from_tensor(x.grid.decode(np.full(x.shape, 7 * i)))} for i in range(15)]
    expected = [t[graph.outputs[0].tensor].flat[0] for t in reference.trace_steps(graph, steps)]
    assert list(map(int, printed)) == expected


@MICROCONTROLLERS
def test_a_longer_cache_costs_no_more_instructions(tmp_path):
    short, long = (
        api.run(
            compiled(
                streaming_model(n),
                signals(4, 300),
                tmp_path / "p",
                target="cortex-m4",
                preset="int8",
            ),
            signals(1, 1),
        ).figures
        for n in (2, 100)
    )
    assert long["instructions"] < 1.05 * short["instructions"]
    assert long["ram_bytes"] - short["ram_bytes"] == pytest.approx(2 * 98 * 4, abs=16)


@pytest.mark.parametrize("preset", ["paper", "int8"])
def test_every_preset_takes_a_model_with_state(preset, tmp_path):
    built, x = (
        compiled(streaming_model(), signals(12, 40), tmp_path / "p", preset=preset),
        signals(4, 50, 1),
    )
    assert sqnr(by_onnxruntime(streaming_model(), x), steps_of(api.run(built, x).outputs)) > 15


def slow_lstm():
    """Its forget gates are so far open that some cells grow for hundreds of steps."""
    net = Network(seed=3)
    x, (h, c) = net.input(1, 1, 4), (net.input(1, 1, 16, name=name) for name in "hc")
    bias = np.zeros((1, 128), np.float32)
    bias[0, 32:48] = np.linspace(1, 7, 16)
    weights = net.normal(1, 64, 4) / 2, net.normal(1, 64, 16) / 8
    _, *following = net("LSTM", x, *weights, bias, "", h, c, hidden_size=16, outputs=3)
    y = net("MatMul", following[0], net.normal(16, 3), name="y")
    return net.model(y, *following), dict(zip("hc", following, strict=True))


@pytest.mark.parametrize("steady", [False, True])
def test_the_error_does_not_grow_in_ten_thousand_steps(steady, tmp_path):
    model, states = slow_lstm()
    built = compiled(model, signals(8, 100).reshape(8, 100, 1, 1, 4), tmp_path / "p", states)
    x = signals(1, 10_000, seed=1).reshape(1, -1, 1, 1, 4)
    x[0, 100:] = x[0, 100] if steady else x[0, 100:]
    exact = by_onnxruntime(model, x, states)
    errors = np.square(steps_of(api.run(built, x).outputs) - exact).reshape(10, -1).mean(axis=1)
    assert errors[-3:].mean() < 2 * errors[1:4].mean()
    assert 10 * np.log10(np.mean(exact**2) / errors.max()) > 30


def test_a_cell_saturates_whatever_the_samples_show(tmp_path):
    model, states = slow_lstm()
    options = api.Options(preset="best", states=states)
    graph = api.optimize(
        model,
        np.ones((4, 400, 1, 1, 4)) + signals(4, 400).reshape(4, 400, 1, 1, 4) / 9,
        options=options,
    )
    (cell,) = (graph[a.tensor].grid for a, _ in graph.states if a.name.startswith("c"))
    assert (cell.bits, cell.threshold) == (16, 32)


def test_a_slow_average_keeps_its_time_constant(tmp_path):
    net, decay = Network(), np.float32([0.9, 0.99, 0.997, 0.999])
    x, mean = net.input(1, 4), net.input(1, 4, name="mean")
    following = net("Add", net("Mul", mean, decay), net("Mul", net("Abs", x), 1 - decay))
    model = net.model(net("Sqrt", following, name="y"), following)
    samples, states = signals(5, 3000).reshape(5, -1, 1, 4), {"mean": following}
    built = compiled(model, samples[:4], tmp_path / "p", states)
    got, exact = (
        steps_of(api.run(built, samples[4:]).outputs),
        by_onnxruntime(model, samples[4:], states),
    )
    np.testing.assert_allclose(got[100:], exact[100:], rtol=0.01)


def test_a_sensor_gets_a_scale_a_channel(tmp_path):
    units, net = np.float32([100, 1, 0.001, 10]), Network()
    x, h = net("Div", net.input(1, 1, 4), units), net.input(1, 1, 8, name="h")
    _, following = recurrent(net, "GRU", x, 8, [h])
    model, states = (
        net.model(net("MatMul", following, net.normal(8, 3), name="y"), following),
        {"h": following},
    )
    samples = signals(12, 40).reshape(12, 40, 1, 1, 4) * units
    built = compiled(model, samples[:8], tmp_path / "p", states)
    assert (
        sqnr(
            by_onnxruntime(model, samples[8:], states),
            steps_of(api.run(built, samples[8:]).outputs),
        )
        > 35
    )


def test_a_whole_sequence_of_sensors_keeps_its_small_channel(tmp_path):
    units, net = np.float32([100, 1, 0.001, 10]), Network()
    weights = net.normal(1, 48, 4) / 2 / units, net.normal(1, 48, 16) / 4
    _, last = net("GRU", net.input(10, 1, 4), *weights, hidden_size=16, outputs=2)
    model, x = net.model(last), signals(96, 10).reshape(96, 10, 1, 4) * units
    built = compiled(model, x[:64], tmp_path / "p", {})
    assert api.evaluate(built, model, x[64:]).sqnr_db[last] > 35


def test_threads_share_a_layer_that_reads_the_state():
    net = Network()
    past = net.input(1, 32, 24, 24, name="past")
    x = net("Relu", net.input(1, 32, 24, 24))
    model = net.model(net("Add", net.conv(past, 32), x), x)
    graph = api.optimize(model, options=api.Options(states={"past": x}))
    assert_equals_reference(integer(graph), "host", threads=2)


def test_the_report_lists_the_states(package):
    page = (package.path / "report.html").read_text()
    assert "state, 6 steps old" in page and "of it state" in page


def test_a_cache_that_is_scattered_into_is_a_ring():
    net = Network()
    x, cache = net.input(1, 3), net.input(2, 4, 3, name="cache")
    past = net("Concat", net("Gather", cache, np.int64(1)), net("Tanh", x), axis=0)
    y = net("MatMul", net("Gather", past, [0, 4]), net.normal(3, 2), name="y")
    newest = net("Unsqueeze", net("Slice", past, [1], [5]), [0])
    following = net("ScatterND", cache, [[1]], newest)
    graph = api.optimize(net.model(y, following), options=api.Options(states={"cache": following}))
    assert [(graph[a.tensor].size, a.delay) for a, _ in graph.states] == [(3, 4)]


def test_a_cache_that_is_read_whole_moves_whole(tmp_path):
    net = Network()
    past = net("Concat", net.input(1, 4, 1), net.input(1, 4, 30, name="cache"), axis=2)
    following = net("Slice", past, [0], [30], [2])
    model = net.model(net("Conv", past, net.normal(3, 4, 31), name="y"), following)
    built = compiled(model, signals(8, 80), tmp_path / "p", states := {"cache": following})
    assert len(built.graph.states) == 1
    x = signals(1, 80, seed=1)
    assert sqnr(by_onnxruntime(model, x, states), steps_of(api.run(built, x).outputs)) > 30


def hptq(line):
    return main(line.split())


def test_the_error_gives_the_flags_and_a_config_file_can_hold_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    onnx.save(streaming_model(), "m.onnx")
    np.savez("data.npz", x=signals(4, 20))
    assert hptq("compile m.onnx -c data.npz -o p") == 2
    assert "--state packed=packed_next --state cache=cache_next" in capsys.readouterr().err
    (tmp_path / "a.toml").write_text('version = 1\n[states]\npacked = "packed_next"\n')
    assert hptq("opt m.onnx --config a.toml --state cache=cache_next -o m.hir") == 0
    assert hptq("compile m.hir -c data.npz --target c -o p") == 0
    capsys.readouterr()
    assert hptq("run p --fill-mode random --json") == 0
    sizes = json.loads((tmp_path / "p/manifest.json").read_text())["sizes"]
    ram = json.loads(capsys.readouterr().out)["ram_bytes"]
    assert ram == sizes["arena_bytes"] + sizes["state_bytes"] > sizes["arena_bytes"]


def test_the_error_goes_by_names_where_the_model_needs_a_constant_to_run():
    model = parsed(
        "(float[1, 4] x, float[1, 4] memory, int64 rate) => (float[1, 4] y, float[1, 4] memory2)",
        """one = Constant<value_int = 1>() at = Sub(rate, one) two = Add(at, at)
        row = Gather(memory, two) y = Mul(x, row) memory2 = Add(memory, y)""",
    )
    with pytest.raises(HptqError, match=r"--state memory=memory2 --constant rate=VALUE$"):
        api.optimize(model, {"x": np.zeros((2, 9, 1, 4))})


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ({"pakced": "packed_next"}, "has no input 'pakced'.*packed"),
        ({"packed": "next"}, "has no output 'next'"),
        ({"packed": "cache_next"}, "one is not the other's next value"),
        ({"packed": "y", "cache": "y"}, "two inputs take output 'y'"),
        ({**STATES, "x": "y"}, "names every input"),
    ],
)
def test_a_wrong_state_is_named(states, message):
    with pytest.raises(HptqError, match=message):
        api.optimize(streaming_model(), options=api.Options(states=states))


def whole_sequence_model(steps):
    net = Network()
    every, *_ = recurrent(net, "LSTM", net.input(steps, 1, 4), 16, direction="bidirectional")
    _, last = recurrent(net, "GRU", net("Reshape", every, [steps, 1, 32]), 8, linear_before_reset=1)
    return net.model(net("MatMul", last, net.normal(8, 3), name="y"))


@pytest.fixture(scope="module")
def stacked():
    x = signals(48, 12).reshape(48, 12, 1, 4)
    return api.optimize(whole_sequence_model(12), x, options=api.Options(preset="best"))


@pytest.mark.parametrize("target", TARGETS)
def test_stacked_layers_equal_the_reference(stacked, target):
    assert_equals_reference(stacked, target)


def test_plain_tvm_builds_a_scan(stacked):
    run = built_by_tvm(stacked)
    for sample in hard_samples(stacked):
        np.testing.assert_array_equal(run(sample)["y"], reference.run(stacked, sample)["y"])


def test_stacked_layers_follow_the_source_and_survive_storage_and_export(stacked, tmp_path):
    ir.save(stacked, tmp_path / "m.hir")
    built, x = (
        api.compile(tmp_path / "m.hir", output=tmp_path / "p"),
        signals(32, 12, 1).reshape(32, 12, 1, 4),
    )
    assert api.evaluate(built, whole_sequence_model(12), x).sqnr_db["y"] > 33
    api.export(built, tmp_path / "qdq.onnx")
    exported = by_onnxruntime(onnx.load(tmp_path / "qdq.onnx"), x[None], {})
    assert sqnr(api.run(built, x).outputs["y"], exported) > 45


@MICROCONTROLLERS
def test_flash_does_not_grow_with_the_steps(tmp_path):
    def flash(steps):
        net = Network()
        _, last, _ = recurrent(net, "LSTM", net.input(steps, 1, 4), 32)
        x = signals(16, steps).reshape(16, steps, 1, 4)
        built = api.compile(net.model(last), x, output=tmp_path / "p", target="cortex-m4")
        return built.manifest["sizes"]["flash_bytes"]

    assert flash(1000) == pytest.approx(flash(10), rel=0.02)
