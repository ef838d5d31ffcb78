"""Make a toy voice detector and its recordings in a second, with no download.

Its "voice" is a hum with overtones, between bursts of hiss. The network has the shape of a small
Silero VAD: a Fourier basis, its magnitudes, and a GRU. The GRU is random, and only the last layer
is fitted, by least squares.
"""

import argparse
import wave
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import numpy_helper

RATE, WINDOW, HOP, BANDS, UNITS = 8000, 256, 160, 24, 32
#: The seconds in which the test recording has a voice.
VOICED = ((0.5, 1.5), (2.5, 3.0))

NETWORK = f"""
<ir_version: 9, opset_import: ["": 18]>
detector (float[1, 1, {WINDOW}] sound, float[1, 1, {UNITS}] memory)
    => (float[1, 1, 1] voice, float[1, 1, {UNITS}] next_memory) {{
    real = MatMul(sound, cosines)
    imaginary = MatMul(sound, sines)
    real_squared = Mul(real, real)
    imaginary_squared = Mul(imaginary, imaginary)
    power = Add(real_squared, imaginary_squared)
    magnitude = Sqrt(power)
    every, next_memory = GRU<hidden_size = {UNITS}>(magnitude, w, r, "", "", memory)
    product = MatMul(next_memory, weight)
    logit = Add(product, bias)
    voice = Sigmoid(logit)
}}"""


def recording(voiced, rng, seconds=4):
    """The sound, and for each of its samples whether it has a voice."""
    time = np.arange(seconds * RATE) / RATE
    speaks = np.any([(start <= time) & (time < stop) for start, stop in voiced], axis=0)
    phase = 2 * np.pi * np.cumsum(rng.uniform(110, 220) * (1 + 0.1 * np.sin(5 * time))) / RATE
    hum = sum(np.sin(n * phase) / n for n in range(1, 6)) * rng.uniform(0.1, 0.2)
    hiss = rng.normal(size=len(time)) * np.where(
        np.sin(7 * time + rng.uniform(0, 6)) > 0.5, 0.08, 0.01
    )
    return hum * speaks + hiss, speaks


def write_wav(path, sound):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(np.round(sound * 32767).astype("<i2").tobytes())


def network(constants):
    model = onnx.parser.parse_model(NETWORK)
    for name, value in constants.items():
        model.graph.initializer.append(numpy_helper.from_array(value.astype(np.float32), name))
    return model


def fit(recordings, rng):
    angles = np.outer(np.arange(WINDOW), np.arange(1, BANDS + 1)) * 4 * np.pi / WINDOW
    taper = np.hanning(WINDOW)[:, None] / 8
    constants = {
        "cosines": np.cos(angles) * taper,
        "sines": np.sin(angles) * taper,
        "w": rng.normal(0, 0.5, (1, 3 * UNITS, BANDS)),
        "r": rng.normal(0, 0.1, (1, 3 * UNITS, UNITS)),
        "weight": np.zeros((UNITS, 1)),
        "bias": np.zeros(1),
    }
    session = onnxruntime.InferenceSession(network(constants).SerializeToString())
    memories, logits = [], []
    for sound, speaks in recordings:
        memory = np.zeros((1, 1, UNITS), np.float32)
        for start in range(0, len(sound) - WINDOW, HOP):
            window = sound[None, None, start : start + WINDOW].astype(np.float32)
            _, memory = session.run(None, {"sound": window, "memory": memory})
            memories.append([*memory.ravel(), 1])
            logits.append(5 if speaks[start + WINDOW // 2] else -5)
    x = np.array(memories)
    *weight, bias = np.linalg.solve(x.T @ x + np.eye(UNITS + 1), x.T @ logits)
    return network(constants | {"weight": np.array(weight)[:, None], "bias": np.array([bias])})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rng = parser.parse_args().folder, np.random.default_rng(0)
    (folder / "calibration").mkdir(parents=True, exist_ok=True)
    recordings = [recording(np.sort(rng.uniform(0, 4, 4)).reshape(2, 2), rng) for _ in range(16)]
    onnx.save(fit(recordings, rng), folder / "model.onnx")
    for number, (sound, _) in enumerate(recordings[:8]):
        write_wav(folder / "calibration" / f"{number}.wav", sound)
    write_wav(folder / "recording.wav", recording(VOICED, rng)[0])


if __name__ == "__main__":
    main()
