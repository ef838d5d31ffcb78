"""Reads MoveNet's four heads as keypoints: `hptq eval ... -p movenet.py --decoder movenet`.

The model must end at the heads, with channels last. Vectors are (y, x) pairs, counted in cells.
"""

from collections.abc import Mapping

import numpy as np

from hptq_tvm.evaluation import Decoder
from hptq_tvm.hookspecs import hookimpl

HEADS = ("heatmap", "center", "regression", "offset")
SOFTENING = 1.8  # keeps a weight of 1 / distance finite


@hookimpl
def hptq_decoders() -> list[Decoder]:
    return [Decoder(name="movenet", task="pose", decode=decode)]


def decode(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    """Take the person nearest the middle, then each keypoint's peak nearest where they put it."""
    heatmap, center, regression, offset = (outputs[head][0] for head in HEADS)
    rows, columns, _ = heatmap.shape
    person = peak_near(center[..., 0], np.array([rows, columns]) / 2)
    guesses = person + regression[person].reshape(-1, 2)
    keypoints = []
    for index, guess in enumerate(guesses):
        cell = peak_near(heatmap[..., index], guess)
        y, x = cell + offset[cell].reshape(-1, 2)[index]
        score = heatmap[cell][index]
        keypoints.append((x * input_shape[2] / columns, y * input_shape[1] / rows, score))
    return np.array(keypoints)


def peak_near(scores: np.ndarray, place: np.ndarray) -> tuple[int, int]:
    y, x = np.indices(scores.shape)
    weighted = scores / (np.hypot(y - place[0], x - place[1]) + SOFTENING)
    return divmod(int(weighted.argmax()), scores.shape[1])
