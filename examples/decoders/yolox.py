"""Reads a YOLOX detector's output as boxes: `hptq eval ... -p yolox.py --decoder yolox`."""

from collections.abc import Mapping

import numpy as np

from hptq_tvm.evaluation import Decoder
from hptq_tvm.hookspecs import hookimpl

STRIDES = (8, 16, 32)
LEAST_SCORE = 0.01
MOST_BOXES = 100
MOST_OVERLAP = 0.65


@hookimpl
def hptq_decoders() -> list[Decoder]:
    return [Decoder(name="yolox", task="detection", decode=decode)]


def decode(outputs: Mapping[str, np.ndarray], input_shape: tuple[int, ...]) -> np.ndarray:
    """Each cell has an offset, a log size, its objectness and a probability for each class."""
    ((cells,),) = outputs.values()
    corners, strides = grid(*input_shape[2:])
    centres = corners + cells[:, :2] * strides
    halves = np.exp(cells[:, 2:4]) * strides / 2
    scores = cells[:, 4] * cells[:, 5:].max(axis=1)
    classes = cells[:, 5:].argmax(axis=1)
    boxes = np.column_stack([centres - halves, centres + halves, classes, scores])
    return suppress(boxes[scores >= LEAST_SCORE])


def grid(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The top left (x, y) of every cell, and its stride."""
    cells = np.array(
        [(x, y, s) for s in STRIDES for y in range(0, height, s) for x in range(0, width, s)]
    )
    return cells[:, :2], cells[:, 2:]


def suppress(boxes: np.ndarray) -> np.ndarray:
    """Drop each box that overlaps a better one of its class."""
    boxes, kept = boxes[np.argsort(-boxes[:, 5], kind="stable")], []
    while len(boxes) and len(kept) < MOST_BOXES:
        best, rest = boxes[0], boxes[1:]
        kept.append(best)
        boxes = rest[(rest[:, 4] != best[4]) | (overlap(best, rest) <= MOST_OVERLAP)]
    return np.reshape(kept, (-1, 6))


def overlap(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    sides = np.minimum(box[2:4], others[:, 2:4]) - np.maximum(box[:2], others[:, :2])
    shared = sides.clip(min=0).prod(axis=1)
    areas = (box[2:4] - box[:2]).prod() + (others[:, 2:4] - others[:, :2]).prod(axis=1)
    return shared / (areas - shared)
