"""The MLPerf Tiny models on emulated microcontrollers, against recorded CMSIS-NN figures.

FOLDER holds NAME.onnx and its calibration samples NAME.npz, for any of kws_dscnn, ic_resnet8,
vww_mobilenetv1 and ad_autoencoder. Every result is checked against the integer reference.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from hptq_tvm import api
from hptq_tvm.ir import Graph


class Peer(NamedTuple):
    instructions: dict[str, int]
    flash_bytes: int
    ram_bytes: int


def _peer(m0plus: int, m4: int, m55: int, flash: int, ram: int) -> Peer:
    return Peer({"cortex-m0plus": m0plus, "cortex-m4": m4, "cortex-m55": m55}, flash, ram)


# CMSIS-NN at commit 99f736a6, built by Arm GCC 12.2, with no interpreter: a program called its int8
# functions layer by layer. SysTick counted the instructions, in QEMU 7.2 under -icount shift=0.
# Flash and RAM are those of the Cortex-M4 build; RAM counts tensors and scratch, and no stack.
CMSIS_NN = {
    "kws_dscnn": _peer(24_901_840, 7_209_360, 1_693_062, flash=51_664, ram=16_256),
    "ic_resnet8": _peer(97_266_840, 28_374_800, 4_417_000, flash=100_508, ram=51_456),
    "vww_mobilenetv1": _peer(74_564_680, 22_569_480, 6_024_844, flash=267_048, ram=56_320),
    "ad_autoencoder": _peer(1_758_840, 570_160, 60_344, flash=276_060, ram=768),
}
# Most of this model's late channels are dead. hptq removes them, and CMSIS-NN computes them.
MOSTLY_PRUNED = "vww_mobilenetv1"


def measure(graph: Graph, samples: Path, target: str) -> dict[str, float]:
    with np.load(samples) as arrays:
        first = {name: values[:1] for name, values in arrays.items()}
    with tempfile.TemporaryDirectory() as folder:
        package = api.compile(graph, output=Path(folder) / "package", target=target)
        result, expected = (api.run(package, first, reference=r) for r in (False, True))
    for name, values in expected.outputs.items():
        if not np.array_equal(result.outputs[name], values):
            sys.exit(f"{samples.stem} on {target}: {name!r} differs from the reference")
    return result.figures


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def report(target: str, graphs: dict[str, Graph], folder: Path) -> None:
    speedups, rams, unpruned = [], [], []
    for name, graph in graphs.items():
        ours, peer = measure(graph, folder / f"{name}.npz", target), CMSIS_NN[name]
        rams.append(ours["ram_bytes"] / peer.ram_bytes)
        if target in peer.instructions:
            speedups.append(peer.instructions[target] / ours["instructions"])
            unpruned += speedups[-1:] if name != MOSTLY_PRUNED else []
        print_row(
            *(target, name, f"{ours['instructions']:,}"),
            f"{speedups[-1]:.2f}x" if speedups else "",
            f"{ours['ram_bytes']:,} ({rams[-1]:.2f}x)",
            f"{ours['flash_bytes']:,} ({ours['flash_bytes'] / peer.flash_bytes:.2f}x)",
            ours["stack_bytes"],
        )
    mean = f"**{geometric_mean(speedups):.2f}x**" if speedups else ""
    print_row(target, "geometric mean", "", mean, f"**{geometric_mean(rams):.2f}x**", "", "")
    if unpruned and MOSTLY_PRUNED in graphs:
        print_row(
            target,
            f"without {MOSTLY_PRUNED}",
            "",
            f"**{geometric_mean(unpruned):.2f}x**",
            *[""] * 3,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--targets", nargs="+", default=list(CMSIS_NN["kws_dscnn"].instructions))
    parser.add_argument("--preset", default="best")
    parser.add_argument("--disable-pass", action="append", default=[], metavar="PASS")
    arguments = parser.parse_args()
    folder = arguments.folder
    options = api.Options(preset=arguments.preset, disabled_passes=tuple(arguments.disable_pass))
    graphs = {
        name: api.optimize(folder / f"{name}.onnx", folder / f"{name}.npz", options=options)
        for name in CMSIS_NN
        if (folder / f"{name}.onnx").exists()
    }
    if not graphs:
        parser.error(f"{folder} holds none of the models")
    print_row("target", "model", "instructions", "fewer than CMSIS-NN", "RAM", "flash", "stack")
    print_row(*["---"] * 2, *["--:"] * 5)
    for target in arguments.targets:
        report(target, graphs, folder)


if __name__ == "__main__":
    main()
