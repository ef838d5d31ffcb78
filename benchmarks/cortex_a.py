"""The instructions that each Cortex-A target executes for a multiply-accumulate, under QEMU.

The counts are exact and the same on any machine. They are not cycles on silicon.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np

from hptq_tvm import api
from hptq_tvm.ir import Graph

TARGETS = ("cortex-a7", "cortex-a53", "cortex-a76", "cortex-a710")
CALIBRATION_SAMPLES = 32


def instructions(graph: Graph, target: str, sample: dict[str, np.ndarray]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        package = api.compile(graph, output=Path(folder) / "package", target=target)
        result, reference = (api.run(package, sample, reference=flag) for flag in (False, True))
    for name, expected in reference.outputs.items():
        np.testing.assert_array_equal(result.outputs[name], expected)
    return result.figures["instructions"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+", help="ONNX files")
    parser.add_argument("--data", type=Path, required=True, help="holds MODEL.npz, by input name")
    parser.add_argument("--targets", nargs="+", default=TARGETS)
    args = parser.parse_args()
    print("| model | million MACs |", *(f"`{target}` |" for target in args.targets))
    print("|---" + "|--:" * (1 + len(args.targets)) + "|")
    for model in args.models:
        with np.load(args.data / f"{model.stem}.npz") as arrays:
            samples = {name: arrays[name][:CALIBRATION_SAMPLES] for name in arrays}
        graph = api.optimize(model, samples, options=api.Options(preset="best"))
        first = {name: values[:1] for name, values in samples.items()}
        rates = (instructions(graph, target, first) / graph.macs() for target in args.targets)
        cells = (f"{rate:.3f} |" for rate in rates)
        print(f"| {model.stem} | {graph.macs() / 1e6:,.0f} |", *cells, flush=True)


if __name__ == "__main__":
    main()
