"""Bilinear resizing without antialiasing, in the arithmetic of OpenCV's INTER_LINEAR on bytes."""

import numpy as np

_WEIGHT_BITS = 11  # OpenCV's INTER_RESIZE_COEF_BITS


def resize_bilinear(
    pixels: np.ndarray, size: tuple[int, int], window: tuple[float, float, float, float]
) -> np.ndarray:
    """Resize a `window` of uint8 rows, columns and channels to a width and a height."""
    left, top, right, bottom = window
    columns, across = _taps(left, right, size[0], pixels.shape[1])
    rows, down = _taps(top, bottom, size[1], pixels.shape[0])
    sums = (pixels[rows][:, :, columns] * across[:, :, None]).sum(axis=2)
    # OpenCV drops the 22 bits of the two weights in three steps, and rounds only in the last.
    products = (down[:, :, None, None] * (sums >> 4)) >> 16
    return ((products.sum(axis=0) + 2) >> 2).astype(np.uint8)


def _taps(start: float, stop: float, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The two neighbours of each of `count` new pixels, and their weights, both as (2, count)."""
    step = 1 / (count / (stop - start))  # in this order, the last bit is OpenCV's too
    centres = (start + (np.arange(count) + 0.5) * step - 0.5).astype(np.float32)
    first = np.floor(centres)
    shares = np.stack([1 - (centres - first), centres - first])
    neighbours = np.stack([first, first + 1]).astype(np.intp).clip(0, length - 1)
    return neighbours, np.rint(shares * 2**_WEIGHT_BITS).astype(np.int32)
