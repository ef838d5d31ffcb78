"""The time and peak memory of `hptq compile`, as ratios within one run.

With a model and its samples: against onnxruntime's float run of those samples on one thread, and
against a compile with a tenth of them. With --depth: 2,000 small layers against 200.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from hptq_tvm.data import Samples, load_samples


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} CPU s, {self.megabytes:.0f} MB"

    def over(self, other: Cost) -> str:
        return (
            f"time x{self.seconds / other.seconds:.2f},"
            f" CPU time x{self.cpu_seconds / other.cpu_seconds:.2f},"
            f" memory x{self.megabytes / other.megabytes:.2f}"
        )


def compile_cost(model: Path, data: Path, preset: str, target: str) -> Cost:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as messages:
        arguments = [
            model,
            "-c",
            data,
            "--preset",
            preset,
            "--target",
            target,
            "-o",
            f"{folder}/out",
        ]
        start = time.perf_counter()
        command = [sys.executable, "-m", "hptq_tvm", "compile", *arguments]
        process = subprocess.Popen(command, stdout=messages, stderr=messages)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            messages.seek(0)
            sys.exit(messages.read())
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit)


def onnxruntime_cost(model: Path, samples: Samples) -> tuple[float, float]:
    """The seconds and the CPU seconds of the float runs alone, without reading the samples."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(model, options)
    session.run(None, samples[0])
    seconds = cpu_seconds = 0.0
    for sample in samples:
        start, cpu_start = time.perf_counter(), time.thread_time()
        session.run(None, sample)
        seconds += time.perf_counter() - start
        cpu_seconds += time.thread_time() - cpu_start
    return seconds, cpu_seconds


def samples_of(model: Path, data: Path) -> Samples:
    with np.load(data) as arrays:
        names = arrays.files
    inputs = onnx.load(model, load_external_data=False).graph.input
    shapes = {
        value.name: [d.dim_value or None for d in value.type.tensor_type.shape.dim]
        for value in inputs
        if value.name in names
    }
    return load_samples(data, shapes)


def measure_model(args: argparse.Namespace, folder: Path) -> None:
    samples, tenth = samples_of(args.model, args.data), folder / "tenth.npz"
    few = list(samples[::10])
    np.savez(tenth, **{name: np.concatenate([s[name] for s in few]) for name in samples.shapes})
    del few
    # A child's peak memory starts at its parent's, so onnxruntime is loaded after the compiles.
    costs = {
        preset: [compile_cost(args.model, data, preset, args.target) for data in (tenth, args.data)]
        for preset in args.presets
    }
    seconds, cpu_seconds = onnxruntime_cost(args.model, samples)
    print(f"onnxruntime, {len(samples)} samples: {seconds:.1f} s, {cpu_seconds:.1f} CPU s")
    for preset, (small, full) in costs.items():
        ratios = (
            f"time x{full.seconds / seconds:.1f}, CPU time x{full.cpu_seconds / cpu_seconds:.1f}"
        )
        print(f"{preset}: {full}")
        print(f"  over onnxruntime: {ratios}")
        print(f"  over a tenth of the samples: {full.over(small)}")


def write_chain(layers: int, path: Path) -> Path:
    """Residual blocks of two 3x3 convolutions, on 8x8 pixels of 8 channels."""
    rng, nodes, weights, x = np.random.default_rng(0), [], [], "x"
    for block in range(layers // 2):
        first, bent, second, total = (f"{part}{block}" for part in ("a", "relu", "b", "sum"))
        for name, deviation in ((first, 0.15), (second, 0.003)):
            weight = rng.normal(0, deviation, (8, 8, 3, 3)).astype(np.float32)
            weights.append(numpy_helper.from_array(weight, f"{name}.weight"))
        nodes += [
            helper.make_node("Conv", [x, f"{first}.weight"], [first], pads=[1] * 4),
            helper.make_node("Relu", [first], [bent]),
            helper.make_node("Conv", [bent, f"{second}.weight"], [second], pads=[1] * 4),
            helper.make_node("Add", [x, second], [total]),
        ]
        x = total
    ports = [
        helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, [1, 8, 8, 8]) for n in ("x", x)
    ]
    graph = helper.make_graph(nodes, "chain", ports[:1], ports[1:], weights)
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path
    )
    return path


def measure_depth(args: argparse.Namespace, folder: Path) -> None:
    data = folder / "noise.npz"
    np.savez(data, x=np.random.default_rng(0).standard_normal((64, 8, 8, 8), np.float32))
    models = [write_chain(layers, folder / f"chain{layers}.onnx") for layers in (200, 2000)]
    for preset in args.presets:
        shallow, deep = (compile_cost(model, data, preset, args.target) for model in models)
        print(f"{preset}, 2,000 layers: {deep}")
        print(f"  over 200 layers: {deep.over(shallow)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="an ONNX file")
    parser.add_argument("data", type=Path, nargs="?", help="its samples: an .npz by input name")
    parser.add_argument("--depth", action="store_true", help="compare 2,000 layers with 200")
    parser.add_argument("--presets", nargs="+", default=["paper", "best"])
    parser.add_argument("--target", default="host")
    args = parser.parse_args()
    if not (args.data if args.model else args.depth):
        parser.error("give a model and its samples, or --depth")
    with tempfile.TemporaryDirectory() as folder:
        if args.depth:
            measure_depth(args, Path(folder))
        if args.model:
            measure_model(args, Path(folder))


if __name__ == "__main__":
    main()
