"""How close a text encoder's sentence embeddings come to the float model's: one Markdown table.

An embedding is the mean of the first output over the tokens that the attention mask leaves open.
The peer is onnxruntime's dynamic int8, whose activations stay in float.
"""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime
from onnxruntime.quantization import quantize_dynamic

from hptq_tvm import api
from hptq_tvm.ir import Array


def states_of(model: Path, sentences: dict[str, Array]) -> Array:
    """A sentence at a time, since dynamic quantization takes its ranges from the whole batch."""
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.x64quantprecision", "1")
    session, count = onnxruntime.InferenceSession(model, options), len(sentences["attention_mask"])
    feeds = ({k: x[i : i + 1].astype(np.int64) for k, x in sentences.items()} for i in range(count))
    return np.concatenate([session.run(None, feed)[0] for feed in feeds])


def embeddings(states: Array, mask: Array) -> Array:
    pooled = np.einsum("stc,st->sc", states.reshape(*mask.shape, -1), mask.astype(float))
    return pooled / np.linalg.norm(pooled, axis=1, keepdims=True)


def compiled(model: Path, calibration: Path, preset: str, package: Path) -> str:
    """What the whole command took. The memory is the peak of all compiles so far."""
    command = [
        "compile",
        str(model),
        "-c",
        str(calibration),
        "--preset",
        preset,
        "-o",
        str(package),
    ]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "hptq_tvm", *command], check=True)
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024
    return f"{time.perf_counter() - start:.0f} s, {megabytes:,} MB"


def main() -> None:
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="an encoder such as all-MiniLM-L6-v2, as ONNX")
    for split in ("calibration", "validation"):
        parser.add_argument(split, type=Path, help="an .npz of padded tokens, by input name")
    args = parser.parse_args()
    sentences = dict(np.load(args.validation))
    mask = sentences["attention_mask"]
    expected = embeddings(states_of(args.model, sentences), mask)

    def report(name: str, states: Array, cost: str = "") -> None:
        cosines = np.sum(embeddings(states, mask) * expected, axis=1)
        print(f"| {name} | {cosines.mean():.4f} | {cosines.min():.4f} | {cost} |", flush=True)

    print("| | mean cosine | least cosine | compile |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for preset in ("best", "int8"):
            cost = compiled(args.model, args.calibration, preset, Path(folder, preset))
            outputs = api.run(Path(folder, preset), sentences).outputs
            report(f"`{preset}`", next(iter(outputs.values())), cost)
        quantize_dynamic(args.model, peer := Path(folder, "dynamic.onnx"))
        report("onnxruntime, dynamic int8", states_of(peer, sentences))


if __name__ == "__main__":
    main()
