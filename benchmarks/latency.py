"""The latency of generated code beside onnxruntime and OpenVINO, in one run.

Each peer runs the float model and onnxruntime's static int8 quantization of it, and keeps the
faster, less the cost of an empty call from Python. The contenders take turns, and each keeps the
median of its best round. Run it on an idle machine.
"""

from __future__ import annotations

import argparse
import logging
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
from onnx import helper
from onnxruntime import quantization

from hptq_tvm import api

Arrays = Mapping[str, np.ndarray]
Call = Callable[[], object]

ROUNDS = 3
ROUND_SECONDS = 0.3
CALIBRATION_SAMPLES = 32
PER_CHANNEL_OPSET = 13


def onnxruntime_call(model: Path, feed: Arrays, threads: int) -> Call:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    session = onnxruntime.InferenceSession(model, options)
    return lambda: session.run(None, feed)


def openvino_call(model: Path, feed: Arrays, threads: int) -> Call:
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]  # so that none is sent
    import openvino

    config = {"INFERENCE_NUM_THREADS": threads, "NUM_STREAMS": 1, "INFERENCE_PRECISION_HINT": "f32"}
    request = openvino.Core().compile_model(model, "CPU", config).create_infer_request()
    request.infer(dict(feed))
    return lambda: request.infer(share_outputs=True)


PEERS = {"onnxruntime": onnxruntime_call, "OpenVINO": openvino_call}


def median_ms(call: Call) -> float:
    times: list[float] = []
    while len(times) < 5 or sum(times) < ROUND_SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    time.sleep(0.1)  # its workers spin for a while, and would slow the next contender
    return 1e3 * statistics.median(times)


def empty_call_ms(folder: Path, threads: int) -> dict[str, float]:
    x, y = (helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1]) for name in "xy")
    graph = helper.make_graph([helper.make_node("Relu", ["x"], ["y"])], "empty", [x], [y])
    opsets = [helper.make_opsetid("", PER_CHANNEL_OPSET)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), folder / "empty.onnx")
    feed = {"x": np.zeros(1, np.float32)}
    calls = {peer: start(folder / "empty.onnx", feed, threads) for peer, start in PEERS.items()}
    return {peer: min(median_ms(call) for _ in range(ROUNDS)) for peer, call in calls.items()}


def write_float_model(source: Path, feed: Arrays, path: Path) -> Path:
    """With fixed shapes and folded batch norms, as a quantizer wants it."""
    model = onnx.load(source)
    inputs = [value for value in model.graph.input if value.name in feed]
    for value in inputs:
        for dim, length in zip(
            value.type.tensor_type.shape.dim, feed[value.name].shape, strict=True
        ):
            dim.dim_value = length
    del model.graph.input[:]
    model.graph.input.extend(inputs)
    model.ir_version = max(model.ir_version, 7)
    if (
        max(o.version for o in model.opset_import if o.domain in ("", "ai.onnx"))
        < PER_CHANNEL_OPSET
    ):
        model = onnx.version_converter.convert_version(model, PER_CHANNEL_OPSET)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath, options.log_severity_level = str(path), 3
    onnxruntime.InferenceSession(model.SerializeToString(), options)
    return path


def write_int8_model(floats: Path, feeds: list[Arrays], path: Path) -> Path:
    remaining = iter(feeds)
    reader = SimpleNamespace(get_next=lambda: next(remaining, None))
    unsigned = quantization.QuantType.QUInt8
    quantization.quantize_static(floats, path, reader, per_channel=True, activation_type=unsigned)
    return path


def peer_calls(
    model: Path, feeds: list[Arrays], threads: int, folder: Path
) -> list[tuple[str, Call]]:
    floats = write_float_model(model, feeds[0], folder / "float.onnx")
    calls = []
    for file in floats, write_int8_model(floats, feeds, folder / "int8.onnx"):
        for peer, start in PEERS.items():
            try:
                calls.append((peer, start(file, feeds[0], threads)))
            except RuntimeError:
                print(f"{model.stem}: {peer} cannot load its {file.stem} form.", file=sys.stderr)
    return calls


def measure(model: Path, args: argparse.Namespace, folder: Path) -> dict[str, float]:
    """Each contender's milliseconds."""
    with np.load(args.data / f"{model.stem}.npz") as arrays:
        samples = {name: arrays[name][:CALIBRATION_SAMPLES].astype(np.float32) for name in arrays}
    count = len(next(iter(samples.values())))
    feeds: list[Arrays] = [{k: v[i : i + 1] for k, v in samples.items()} for i in range(count)]
    package = api.compile(model, samples, output=folder / "package", target=args.target)
    calls = peer_calls(model, feeds, args.threads, folder)
    overhead = empty_call_ms(folder, args.threads)
    best = dict.fromkeys(["hptq", *PEERS], float("inf"))
    for _ in range(ROUNDS):
        for peer, call in calls:
            best[peer] = min(best[peer], median_ms(call) - overhead[peer])
        repeat = int(np.clip(1e3 * ROUND_SECONDS / max(min(best.values()), 1e-3), 10, 100_000))
        result = api.run(package, feeds[0], threads=args.threads, repeat=repeat)
        best["hptq"] = min(best["hptq"], result.figures["latency_ms"])
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+", help="ONNX files, or folders of them")
    parser.add_argument("--data", type=Path, required=True, help="holds MODEL.npz, by input name")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--target", default="host")
    args = parser.parse_args()
    models = [m for path in args.models for m in (sorted(path.glob("*.onnx")) or [path])]
    for path in (p for model in models for p in (model, args.data / f"{model.stem}.npz")):
        if not path.is_file():
            parser.error(f"{path} is not a file")
    logging.disable(logging.WARNING)
    print("| model | hptq, ms |", *(f"{peer}, ms |" for peer in PEERS), "speed-up |")
    print("|---" + "|--:" * (len(PEERS) + 2) + "|")
    ratios = []
    for model in models:
        with tempfile.TemporaryDirectory() as folder:
            times = measure(model, args, Path(folder))
        ratios.append(min(times[peer] for peer in PEERS) / times["hptq"])
        cells = (f"{milliseconds:.3g} |" for milliseconds in times.values())
        print(f"| {model.stem} |", *cells, f"{ratios[-1]:.2f} |", flush=True)
    print(
        "| geometric mean |" + " |" * (len(PEERS) + 1), f"{statistics.geometric_mean(ratios):.2f} |"
    )


if __name__ == "__main__":
    main()
