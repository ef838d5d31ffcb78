from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import backend, ir
from hptq_tvm.backend.layers import choose_kernels
from hptq_tvm.backend.memory import plan, plan_memory
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, assert_equals_reference, integer
from tests.backend.graphs import (
    SANITIZED,
    STRICT,
    c_target,
    llvm_target,
    mobile_network,
    random_network,
    reshape,
)


@pytest.fixture
def smallest_plans(monkeypatch):
    """Stream and overlap wherever that saves a byte."""
    monkeypatch.setattr(plan, "_PRICE_OF_TIME", 0)


def planned(graph, target=None, **kernel_fields):
    def kernels(request):
        kernel = request.node.kernel(request)
        return kernel if kernel.lag is None else replace(kernel, **kernel_fields)

    network = choose_kernels(graph, target or c_target(), [kernels])
    return network, plan_memory(network)


class Simulation:
    """Follows a plan with labels for bytes. Each kernel reads as late as its contract allows."""

    def __init__(self, network, plan):
        self.network, self.plan, self.graph = network, plan, network.graph
        self.arena = np.full(plan.size, -1)
        self.first_label = {name: i << 24 for i, name in enumerate(self.graph.tensors)}
        self.windows, self.pass_number = {}, 0

    def run(self):
        for port in self.graph.inputs:
            self.write(self.graph[port.tensor], range(self.graph[port.tensor].shape[0]))
        for stage in self.plan.stages:
            self.run_stage(stage, self.network.layers[stage.start : stage.stop])
        for port in self.graph.outputs:
            self.read(self.graph[port.tensor], range(self.graph[port.tensor].shape[0]))

    def run_stage(self, stage, layers):
        self.windows = stage.windows
        if not stage.paces:
            self.call(layers[0], range(layers[0].output.shape[0]))
        for self.pass_number in stage.passes if stage.paces else ():
            for layer, pace in zip(layers, stage.paces, strict=True):
                if window := stage.windows.get(layer.output.name):
                    start = self.plan.offsets[layer.output.name] + window.margin
                    kept = self.arena[start + pace.rate * window.row_bytes :]
                    kept = kept[: window.kept * window.row_bytes].copy()
                    self.arena[start : start + len(kept)] = kept
                begin, end = pace(self.pass_number - 1), pace(self.pass_number)
                self.call(layer, range(max(begin, 0), min(end, layer.output.shape[0])))

    def call(self, layer, rows):
        start = self.plan.scratch.get(layer, 0)
        scratch = self.arena[start : start + layer.kernel.scratch]
        assert len(scratch) == layer.kernel.scratch
        lag = len(rows) if layer.kernel.lag is None else layer.kernel.lag
        for row in rows:
            scratch[:] = -2
            replaced = self.read_for(layer, row, check_replaced=True)
            self.write(layer.output, [row])
            assert (scratch == -2).all()
            for unfinished in range(max(row - lag, rows.start), row + 1):
                self.read_for(layer, unfinished, skipping=replaced)

    def read_for(self, layer, row, check_replaced=False, skipping=()):
        """Returns the inputs whose elements the output replaces one for one."""
        node, replaced = layer.request.node, []
        for number, tensor in enumerate(layer.request.inputs):
            if number in skipping:
                continue
            self.read(tensor, needed_rows(layer.request, number, row), layer.kernel.overread)
            one_for_one = isinstance(node, ir.IntMap | ir.IntBinary) or (
                isinstance(node, ir.IntConv) and number == 1
            )
            if check_replaced and one_for_one and layer.kernel.lag is not None:
                replaced += [number] * (self.span(tensor, row) == self.span(layer.output, row))
        return replaced

    def span(self, tensor, row):
        place, size = self.network.places[tensor.name], tensor.nbytes // tensor.shape[0]
        base = self.plan.offsets[place.owner] + place.offset
        if window := self.windows.get(place.owner):
            base += window.margin - window.first(self.pass_number) * size
        assert base % self.network.target.alignment == 0
        assert base + row * size >= 0
        return slice(base + row * size, base + (row + 1) * size)

    def labels(self, tensor, row):
        place, size = self.network.places[tensor.name], tensor.nbytes // tensor.shape[0]
        return self.first_label[place.owner] + place.offset + row * size + np.arange(size)

    def write(self, tensor, rows):
        for row in rows:
            self.arena[self.span(tensor, row)] = self.labels(tensor, row)

    def read(self, tensor, rows, overread=0):
        for row in rows:
            assert self.span(tensor, row).stop + overread <= self.plan.size
            assert (self.arena[self.span(tensor, row)] == self.labels(tensor, row)).all()


def needed_rows(request, number, row):
    node, tensor = request.node, request.inputs[number]
    if isinstance(node, ir.IntConv | ir.IntPool) and number == 0:
        window = node.window
        top = row * window.strides[0] - window.pads[0]
        rows = [top + tap * window.dilations[0] for tap in range(window.size[0])]
        return [row for row in rows if 0 <= row < tensor.shape[0]]
    if isinstance(node, ir.IntResize):
        return node.rows.indices[row].tolist()
    if isinstance(node, ir.IntMove):
        copies = [piece.indices() for piece in node.pieces if piece.source == number]
        size = np.prod(request.output.shape[1:])
        read = np.concatenate([read[written // size == row] for read, written in copies])
        return np.unique(read // np.prod(tensor.shape[1:])).tolist()
    return [row]


@pytest.mark.parametrize("seed", range(60))
def test_no_plan_overwrites_a_byte_that_is_still_needed(seed, smallest_plans):
    promises = {"lag": (0, 0, 1, 3, None)[seed % 5], "overread": seed % 3 * 8}
    target = c_target(alignment=(4, 16)[seed % 2])
    Simulation(*planned(random_network(seed, 14), target, **promises)).run()


def test_the_random_networks_do_stream_and_overlap(smallest_plans):
    stages = [stage for seed in range(20) for stage in planned(random_network(seed, 14))[1].stages]
    assert sum(bool(stage.windows) for stage in stages) >= 6
    assert sum(bool(stage.paces and stage.overlaps) for stage in stages) >= 2
    assert sum(bool(not stage.paces and stage.overlaps) for stage in stages) >= 2


def test_the_simulation_catches_an_output_that_runs_ahead():
    b = Builder()
    graph = integer(b.graph(b.depthwise(b.input(16, 8, 8))))
    network, plan = planned(graph)
    assert plan.offsets == {"x": 128, "conv0": 0}
    with pytest.raises(AssertionError):
        Simulation(network, replace(plan, offsets={"x": 124, "conv0": 0})).run()


@pytest.mark.needs("cc")
@pytest.mark.parametrize("seed", range(100, 108))
def test_streamed_code_equals_the_reference(seed, smallest_plans):
    target = c_target(*STRICT, *SANITIZED) if seed % 4 else llvm_target(optimize="memory")
    assert_equals_reference(random_network(seed), target, threads=1 + target.threads)


def test_a_residual_is_added_in_place():
    b = Builder()
    x, y = b.input(1, 64, 16), b.input(1, 64, 4)
    _, plan = planned(integer(b.graph(b.conv(y, 16, residual=x))))
    assert plan.size == 64 * 16 + 64 * 4


def test_a_reshape_and_a_slice_take_no_memory_and_no_code():
    b = Builder()
    graph = integer(b.graph(reshape(b, reshape(b, b.input(4, 4, 8), (2, 8, 8)), (1, 1, 8), 16)))
    same = {name: replace(x, quantizer=graph["x"].grid) for name, x in graph.tensors.items()}
    graph = replace(graph, tensors=same).rewrite(ir.IntMove, lambda n: replace(n, shifts=(0,)))
    program = backend.build(graph, c_target(), "m")
    assert [layer.kernel for layer in program.layers] == ["view", "view"]
    assert program.arena_bytes == 128
    assert program.offsets[graph.outputs[0].tensor] == 16


def test_a_streamed_network_needs_less_than_its_largest_tensor():
    assert planned(mobile_network())[1].size < 32 * 32 * 24 / 2


@pytest.mark.needs("cc")
def test_an_upsampled_tensor_is_never_whole():
    b = Builder()
    graph = integer(b.graph(b.conv(b.resize(b.input(16, 8, 16), 64, 32), 1, size=3)))
    network, plan = planned(graph)
    assert plan.size < 64 * 32 * 16 / 4
    Simulation(network, plan).run()
    assert_equals_reference(graph, c_target(*SANITIZED))


def test_a_deep_chain_needs_little_more_than_one_tensor_each_way():
    b = Builder()
    x = b.input(16, 16, 8)
    for _ in range(60):
        x = b.conv(x, 8, size=3)
    assert planned(integer(b.graph(x)))[1].size <= 2 * 2048 + 72


def test_a_target_for_speed_streams_only_to_fit_its_ram():
    graph = mobile_network()
    _, roomy = planned(graph, c_target(optimize="speed"))
    _, tight = planned(graph, c_target(optimize="speed", ram=20_000))
    assert not any(stage.paces for stage in roomy.stages)
    assert tight.size <= 20_000 < roomy.size


def test_a_model_that_does_not_fit_is_refused_with_the_excess_and_the_peak():
    b = Builder()
    graph = integer(b.graph(b.conv(b.conv(b.input(1, 1, 8), 1000, name="wide"), 4, name="head")))
    with pytest.raises(HptqError, match=r"1,008 bytes of RAM, 108 more than the 900.*'wide'"):
        backend.build(graph, c_target(ram=900), "m")
