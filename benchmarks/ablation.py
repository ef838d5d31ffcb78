"""What each stage of the paper, and each technique of `best`, is worth: one Markdown table.

A figure is the SQNR in dB of a model's worst output on the validation samples, with quantization
simulated in float. Pipelines that begin alike share that work.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from hptq_tvm.calibration import Executor, sqnr
from hptq_tvm.data import load_samples
from hptq_tvm.frontend import read_model
from hptq_tvm.ir import Graph
from hptq_tvm.pipeline import calibrating_on, parse_pipeline, preset_passes

_FOLDED = "fold-batch-norm,fuse-residuals,collect-statistics"
_ERRORS = ("no-clipping", "mse", "mae", "lp", "kl")
_TECHNIQUES = (
    "exact-inputs",
    "measure-sensitivity",
    "choose-ranges",
    "insure-ranges",
    "scale-tables",
    "shift-channels",
    "scale-channels",
    "fill-weights",
    "scale-outputs",
    "widen-tails",
    "widen-sensitive",
    "round-weights",
)


@dataclass(frozen=True)
class Experiment:
    section: str
    name: str
    pipeline: str
    #: How many of the calibration samples it takes; None is all that the run has.
    samples: int | None = None


def preset(name: str, *without: str) -> str:
    """A preset up to its quantized graph. No samples are held aside, so no guard can step in."""
    steps = takewhile(lambda s: s.name not in ("keep-better", "lower"), preset_passes(name))
    return ",".join(str(step) for step in steps if step.name not in without)


def paper_experiments() -> Iterator[Experiment]:
    def row(section: str, name: str, passes: str) -> Experiment:
        return Experiment(section, name, f"{_FOLDED},{passes}")

    for error in _ERRORS:
        yield row("Activation error metric", error, f"activation-thresholds{{error={error}}}")
    stages = ["activation-thresholds"]
    for name, place in (("remove-outliers", 0), ("shift-negative", 2), ("equalize", 3)):
        stages.insert(place, name)
        yield row("Activation stages, after mse", f"+ {name}", ",".join(stages))
    for z in (6, 12, 24, 48):
        yield row("z threshold", str(z), f"remove-outliers{{z={z}}},activation-thresholds")
    for error in _ERRORS:
        yield row("Weight error metric", error, f"weight-thresholds{{error={error}}}")
    yield row("Weight stages", "by tensor", "weight-thresholds{per=tensor}")
    yield row("Weight stages", "by channel", "weight-thresholds")
    yield row("Weight stages", "+ correct-bias", "weight-thresholds,correct-bias")
    for count in (1, 4, 16, None):
        yield Experiment("`paper`, by samples", str(count or "all"), preset("paper"), count)


def best_experiments() -> Iterator[Experiment]:
    yield Experiment("`best`", "whole", preset("best"))
    for name in _TECHNIQUES:
        yield Experiment("`best`", f"without {name}", preset("best", name))
    unrounded = preset("best", "round-weights")
    yield Experiment("`best`", "correct-drift for round-weights", f"{unrounded},correct-drift")
    yield Experiment("`best`", "without the refit", f"{unrounded},round-weights{{refit=false}}")
    balanced = preset("best").replace("fill-weights", "balance-channels,fill-weights")
    yield Experiment("`best`", "with balance-channels", balanced)


class Subject:
    """A model, its data, and the graphs along the last pipeline that ran on it."""

    def __init__(self, paths: list[Path], samples: int | None, limit: int | None) -> None:
        model = read_model(paths[0])
        self._calibration = load_samples(paths[1], model.inputs)[:samples]
        self._validation = load_samples(paths[2], self._calibration.shapes)[:limit]
        self._graph = model.to_graph(self._calibration.shapes)
        self._expected = list(map(Executor(self._graph).run, self._validation))
        self._trail: list[tuple[tuple[str, int | None], Graph]] = []

    def measure(self, experiment: Experiment) -> float:
        graph = self._graph
        with calibrating_on(self._calibration[: experiment.samples]):
            for depth, step in enumerate(parse_pipeline(experiment.pipeline)):
                key = str(step), experiment.samples
                if depth == len(self._trail) or self._trail[depth][0] != key:
                    self._trail[depth:] = [(key, step.apply(graph))]
                graph = self._trail[depth][1]
        got = list(map(Executor(graph, quantized=True).run, self._validation))
        names = [port.name for port in graph.outputs]
        return min(sqnr((e[n] for e in self._expected), (g[n] for g in got)) for n in names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--model",
        action="append",
        nargs=3,
        type=Path,
        required=True,
        metavar=("ONNX", "CALIBRATION", "VALIDATION"),
        help="a model and its samples as arrays; give it once for each column",
    )
    parser.add_argument("--samples", type=int, help="take only the first N calibration samples")
    parser.add_argument("--limit", type=int, help="take only the first N validation samples")
    args = parser.parse_args()

    experiments, columns = [*paper_experiments(), *best_experiments()], []
    for paths in args.model:
        subject = Subject(paths, args.samples, args.limit)
        columns.append([f"{subject.measure(experiment):.1f}" for experiment in experiments])
        print(paths[0].stem, *columns[-1], file=sys.stderr, flush=True)
    print("| experiment | |", " | ".join(paths[0].stem for paths in args.model), "|")
    print("|---|---|" + "---:|" * len(columns))
    for number, experiment in enumerate(experiments):
        is_first = not number or experiments[number - 1].section != experiment.section
        cells = [experiment.section * is_first, experiment.name, *(c[number] for c in columns)]
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
