"""Compiles quantized files with samples and without, and prints their fidelity as a table.

Each figure is the SQNR of a model's worst output on its validation samples, in dB. The twin is the
file's own model with no rounding of activations.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

from hptq_tvm import api, driver
from hptq_tvm.calibration import Executor, sqnr
from hptq_tvm.calibration.runs import runs_of


def worst(expected: list[dict], got: list[dict]) -> float:
    def column(steps: list[dict], name: str) -> list[np.ndarray]:
        return [np.ravel(step[name]).astype(np.float64) for step in steps]

    return min(sqnr(column(expected, name), column(got, name)) for name in expected[0])


def row(model: str, calibration: str, validation: str, *states: str) -> list[float]:
    options = api.Options(states=dict(state.split("=") for state in states))
    twin, _, source = driver.read_source(model, validation, options)
    runs = runs_of(driver.samples_for(twin, validation), twin.streams)
    own = [step for run in runs for step in source.run_steps(run)]
    traces = (trace for run in runs for trace in Executor(twin).trace_steps(run))
    exact = [{p.name: p.from_tensor(x[p.tensor]) for p in twin.plain_outputs} for x in traces]
    results = []
    for samples in (calibration, None):
        with tempfile.TemporaryDirectory() as folder:
            package = api.compile(model, samples, output=Path(folder) / "out", options=options)
            outputs = api.run(package, validation).outputs
        columns = (x.reshape(len(own), -1) for x in outputs.values())
        results.append([dict(zip(outputs, x, strict=True)) for x in zip(*columns, strict=True)])
    return [*(worst(own, x) for x in results), *(worst(exact, x) for x in (own, *results))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--model",
        nargs="+",
        action="append",
        required=True,
        metavar="WORD",
        help="a file, its calibration and validation samples, and any states as INPUT=OUTPUT",
    )
    warnings.simplefilter("ignore")
    print("| file | to the file | with no samples | file to twin | to the twin | with no samples |")
    for words in parser.parse_args().model:
        figures = " | ".join(f"{figure:.1f}" for figure in row(*words))
        print(f"| {Path(words[0]).name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
