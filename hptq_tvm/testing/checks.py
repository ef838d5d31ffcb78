"""A float graph in plain numpy, and the checks that hptq holds its own passes and kernels to."""

import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import backend, ir, package
from ..errors import HptqWarning
from ..ir import Array
from ..ir.text import Printer
from ..pipeline import run_passes
from ..target import Target, load_target
from .builder import random_samples


def float_trace(graph: ir.Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """Every tensor of a float graph, in float64 and with any quantization ignored."""
    values = {name: value.astype(np.float64) for name, value in graph.feed(sample).items()}
    for node in graph.nodes:
        results = node.run([values[name] for name in node.inputs], [graph[n] for n in node.outputs])
        values.update(zip(node.outputs, results, strict=True))
    return values


def float_outputs(graph: ir.Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """The outputs of a float graph, under the model's names and in its shapes."""
    values = float_trace(graph, sample)
    return {port.name: port.from_tensor(values[port.tensor]) for port in graph.outputs}


def assert_keeps_float_function(
    before: ir.Graph,
    after: ir.Graph,
    samples: Sequence[Mapping[str, Array]] | None = None,
    tolerance: float = 1e-4,
) -> None:
    """With quantization ignored, the outputs agree to `tolerance` of their largest value."""
    ir.verify(after)
    for sample in samples or random_samples(before, 3):
        expected, got = float_outputs(before, sample), float_outputs(after, sample)
        assert list(got) == list(expected), f"the outputs are {list(got)}, not {list(expected)}"
        for name, values in expected.items():
            limit = tolerance * np.abs(values).max()
            np.testing.assert_allclose(got[name], values, rtol=0, atol=limit, err_msg=name)


def assert_pass_gives(pipeline: str, before: str, after: str) -> None:
    """Passes turn one IR text into another. Only their history and notes are not compared."""

    def lines(graph: ir.Graph) -> str:
        printer = Printer(lambda array: str(array.tolist()))
        return "\n".join(printer.lines(replace(graph, history=(), notes=())))

    got = lines(run_passes(ir.from_text(before), pipeline))
    assert got == lines(ir.from_text(after)), f"{pipeline} gives this instead:\n{got}"


def hard_samples(graph: ir.Graph) -> list[dict[str, Array]]:
    """For an integer graph: a mild sample, random codes, and the two extreme codes mixed."""
    rng, full, extreme = np.random.default_rng(1), {}, {}
    for port in graph.inputs:
        grid, shape = graph[port.tensor].grid, graph[port.tensor].shape
        codes = rng.integers(grid.lowest, grid.highest, shape, endpoint=True)
        full[port.name] = port.from_tensor(grid.decode(codes))
        extreme[port.name] = port.from_tensor(
            grid.decode(rng.choice([grid.lowest, grid.highest], shape))
        )
    return [*random_samples(graph, 1), full, extreme]


def assert_equals_reference(
    graph: ir.Graph,
    target: str | os.PathLike[str] | Target,
    samples: Sequence[Mapping[str, Array]] | None = None,
    threads: int = 1,
) -> None:
    """Build an integer graph for a target, run it there, and compare with numpy bit for bit."""
    samples = samples or hard_samples(graph)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", HptqWarning)  # the hard samples saturate on purpose
        program = backend.build(graph, load_target(target), "model")
        built = package.write(program, Path(folder) / "model")
        got = built.run(samples, threads=threads).outputs
        expected = built.run(samples, reference=True).outputs
    for name, values in expected.items():
        np.testing.assert_array_equal(got[name], values, err_msg=f"output {name!r}")
