"""Make a toy keyword spotter and its data in a second, with no download.

Its "words" are whistles, as spectrograms of 49 frames and 10 bands. The network has the shape of a
small DS-CNN. Its convolutions are random, and only the last layer is fitted, by least squares.
"""

import argparse
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

FRAMES, BANDS, CHANNELS = 49, 10, 32
WORDS = ("silence", "rising", "falling", "steady")


def whistles(words, rng):
    """A spectrogram for each word's number."""
    count, time = len(words), np.linspace(-0.5, 0.5, FRAMES)[:, None]
    slope = np.array([0, 7, -7, 0])[words] * rng.uniform(0.8, 1.2, count)
    pitch = rng.uniform(3.5, 5.5, (count, 1, 1)) + slope[:, None, None] * time
    loudness = ((words > 0) * rng.uniform(0.8, 1.2, count))[:, None, None]
    tone = loudness * np.exp(-((np.arange(BANDS) - pitch) ** 2))
    return (tone + rng.normal(0, 0.05, tone.shape))[:, None].astype(np.float32)


class Network:
    def __init__(self, rng):
        self.rng, self.nodes, self.constants, self.last = rng, [], [], "spectrogram"

    def add(self, operator, *constants, **attributes):
        name = f"{operator.lower()}{len(self.nodes)}"
        inputs = [f"{name}_{number}" for number in range(len(constants))]
        for key, value in zip(inputs, constants, strict=True):
            self.constants.append(numpy_helper.from_array(value.astype(np.float32), key))
        node = helper.make_node(operator, [self.last, *inputs], [name], name, **attributes)
        self.nodes.append(node)
        self.last = name

    def convolve(self, inputs, size, **attributes):
        weight = self.rng.normal(size=(CHANNELS, inputs, *size))
        self.add("Conv", weight * np.sqrt(2 / weight[0].size), **attributes)
        self.add("Relu")

    def model(self, outputs):
        x = helper.make_tensor_value_info("spectrogram", TensorProto.FLOAT, [1, 1, FRAMES, BANDS])
        y = helper.make_tensor_value_info(self.last, TensorProto.FLOAT, [1, outputs])
        graph = helper.make_graph(self.nodes, "kws", [x], [y], self.constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9)


def fit(samples, words, rng):
    network = Network(rng)
    network.convolve(1, (10, 4), strides=(2, 2), pads=(4, 1, 5, 1))
    for _ in range(2):
        network.convolve(1, (3, 3), pads=(1, 1, 1, 1), group=CHANNELS)
        network.convolve(CHANNELS, (1, 1))
    network.add("GlobalAveragePool")
    network.add("Flatten")

    session = onnxruntime.InferenceSession(network.model(CHANNELS).SerializeToString())
    features = np.vstack([session.run(None, {"spectrogram": x[None]})[0] for x in samples])
    mean, scores = features.mean(axis=0), 8 * np.eye(len(WORDS))[words]
    centred = features - mean
    weight = np.linalg.solve(centred.T @ centred + 1e-3 * np.eye(CHANNELS), centred.T @ scores)
    network.add("Gemm", weight, scores.mean(axis=0) - mean @ weight)
    network.add("Softmax")
    return network.model(len(WORDS))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rng = parser.parse_args().folder, np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    words = np.arange(400) % len(WORDS)
    samples = whistles(words, rng)
    onnx.save(fit(samples, words, rng), folder / "model.onnx")
    np.savez(folder / "calibration.npz", spectrogram=samples[:100])
    whistles(words[:8], rng).astype("<f4").tofile(folder / "clips.bin")
    (folder / "words.txt").write_text("\n".join(WORDS) + "\n")


if __name__ == "__main__":
    main()
