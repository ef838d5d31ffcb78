"""Where the pixels of picture files land in the model's input."""

from pathlib import Path

from hptq_tvm.data import Samples, channel_axis
from hptq_tvm.errors import HptqError


class Viewport:
    """The model's view of its pictures, for labels that are in the files' own pixels."""

    def __init__(self, samples: Samples, labels: Path) -> None:
        if samples.recipe is None or not samples.files:
            raise HptqError(
                f"{labels} labels picture files, so the samples must be those files, one to a "
                "batch. For other samples, give the labels as an array."
            )
        self._recipe = samples.recipe
        shape = samples.shapes[samples.pictures[0]]
        height, width = shape[-2:] if channel_axis(shape) == -3 else shape[-3:-1]
        self.size = (width, height)

    def window(self, picture: tuple[int, int]) -> tuple[float, float, float, float]:
        """What the model sees of a picture of this size. A letterbox reaches past its edges."""
        return self._recipe.window(picture, self.size)
