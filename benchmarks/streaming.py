"""What one step of a streaming model costs on emulated microcontrollers.

With no packages it measures an LSTM of 128 units and 128 inputs, and the flash of a whole sequence
of 10 steps and of 1,000. Every result is checked against the integer reference.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
from mcu import print_row
from onnx import numpy_helper

from hptq_tvm import api
from hptq_tvm.ir import Graph
from hptq_tvm.testing import random_samples

UNITS = 128
#: The most instructions that a MAC of the LSTM's step may take.
LIMITS = {"cortex-m4": 1.3, "cortex-m55": 0.35}
#: By this share the long sequence's flash may differ from the short one's.
FLASH_LIMIT = 0.02


def lstm(steps: int, streams: bool) -> Graph:
    rng, state = np.random.default_rng(0), f"float[1, 1, {UNITS}]"
    states = f", {state} h, {state} c" if streams else ""
    results = f", {state} next_h, {state} next_c" if streams else ""
    model = onnx.parser.parse_model(f"""
        <ir_version: 9, opset_import: ["": 18]>
        lstm (float[{steps}, 1, {UNITS}] x{states}) => (float[{steps}, 1, 1, {UNITS}] y{results}) {{
            y, next_h, next_c = LSTM<hidden_size = {UNITS}>(x, w, r, b{', "", h, c' * streams})
        }}""")
    for name, shape in {
        "w": (4 * UNITS, UNITS),
        "r": (4 * UNITS, UNITS),
        "b": (8 * UNITS,),
    }.items():
        values = rng.normal(0, UNITS**-0.5, (1, *shape)).astype(np.float32)
        model.graph.initializer.append(numpy_helper.from_array(values, name))
    samples = rng.uniform(-1, 1, (*((8, 64) if streams else (32,)), steps, 1, UNITS))
    pairs = {"h": "next_h", "c": "next_c"} if streams else {}
    return api.optimize(model, samples, options=api.Options(preset="best", states=pairs))


def measure(graph: Graph, target: str, steps: int = 3) -> dict[str, float]:
    samples = random_samples(graph, steps)
    with tempfile.TemporaryDirectory() as folder:
        package = api.compile(graph, output=Path(folder) / "package", target=target)
        result, expected = (package.run(samples, reference=r) for r in (False, True))
    for name, values in expected.outputs.items():
        if not np.array_equal(result.outputs[name], values):
            sys.exit(f"{graph.name} on {target}: {name!r} differs from the reference")
    return result.figures


def report_lstm(targets: Sequence[str]) -> bool:
    """Whether all is within the limits."""
    step, sequences, holds = lstm(1, True), [lstm(steps, False) for steps in (10, 1000)], True
    print_row("target", "instructions a step", "a MAC", "flash, 10 steps", "flash, 1,000 steps")
    print_row("---", *["--:"] * 4)
    for target in targets:
        count = measure(step, target)["instructions"]
        with tempfile.TemporaryDirectory() as folder:
            built = (api.compile(x, output=Path(folder) / "p", target=target) for x in sequences)
            short, long = (package.manifest["sizes"]["flash_bytes"] for package in built)
        print_row(target, f"{count:,}", f"{count / step.macs():.3f}", f"{short:,}", f"{long:,}")
        holds &= count / step.macs() <= LIMITS.get(target, np.inf)
        holds &= abs(long / short - 1) <= FLASH_LIMIT
    return holds


def report_packages(entries: Sequence[str], targets: Sequence[str]) -> None:
    print_row("model", "MACs", "target", "instructions a step", "RAM", "flash", "real time")
    print_row("---", "--:", "---", *["--:"] * 4)
    for folder, _, rate in (entry.rpartition("=") for entry in entries):
        graph = api.load(folder).graph
        for target in targets:
            figures = measure(graph, target)
            counts = (f"{figures[key]:,}" for key in ("instructions", "ram_bytes", "flash_bytes"))
            clock = f"{figures['instructions'] * float(rate) / 1e6:,.1f} MHz"
            print_row(Path(folder).name, f"{graph.macs():,}", target, *counts, clock)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packages", nargs="*", metavar="PACKAGE=STEPS_A_SECOND")
    parser.add_argument("--targets", nargs="+", default=["cortex-m0plus", *LIMITS])
    arguments = parser.parse_args()
    if arguments.packages:
        report_packages(arguments.packages, arguments.targets)
    elif not report_lstm(arguments.targets):
        sys.exit("A figure is past its limit.")


if __name__ == "__main__":
    main()
