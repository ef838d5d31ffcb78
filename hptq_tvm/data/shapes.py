"""How an array of any everyday shape holds samples of a model's input."""

import math
from dataclasses import dataclass

from ..errors import HptqError, warn

ArrayShape = tuple[int, ...]
DeclaredShape = tuple[int | None, ...]

MAX_SAMPLE_ELEMENTS = 2**28  # 1 GiB of float32, since a sample is read whole into memory


@dataclass(frozen=True)
class InputSpec:
    """A model's input. None stands for a symbolic dimension."""

    name: str
    shape: DeclaredShape

    def __str__(self) -> str:
        return f"input {self.name!r} of shape {format_shape(self.shape)}"

    def infer_shape(self, given: ArrayShape) -> ArrayShape | None:
        """Find the input's full shape from an array of samples or batch items, if that fits."""
        declared = self.shape
        if len(given) == len(declared) + 1 and _matches(given[1:], declared):
            return given[1:]
        if not declared:
            return None if given else ()
        batch, item = declared[0] or 1, declared[1:]
        if not item and batch > 1:  # a plain vector has no items to regroup
            return (batch,) if _squeezed(given) == (batch,) else None
        for candidate in (given[1:], given):
            if _matches(candidate, item):
                return (batch, *candidate)
        known = tuple(size for size in item if size is not None)
        if known == item and _squeezed(known) in (_squeezed(given[1:]), _squeezed(given)):
            return (batch, *known)
        return None

    def require_shape(self, given: ArrayShape, where: str) -> ArrayShape:
        """Like `infer_shape`, but an array that does not fit is an error."""
        shape = self.infer_shape(given)
        if shape is None or 0 in shape:
            raise HptqError(
                f"{where}: an array of shape {format_shape(given)} does not fit {self}. "
                + self._advice(given)
            )
        check_size(shape, where)
        return shape

    def _advice(self, given: ArrayShape) -> str:
        for spatial in (2, 1):  # the number of spatial axes: a picture's, or a sequence's
            lead, tail = given[: -spatial - 1], given[-spatial - 1 :]
            if len(tail) <= spatial or len(self.shape) < 3:
                continue
            if self.infer_shape((*lead, tail[-1], *tail[:-1])):
                return (
                    "Its channels come last and the model's come first: "
                    f"use np.moveaxis(array, -1, {-spatial - 1})."
                )
            if self.infer_shape((*lead, *tail[1:], tail[0])):
                return (
                    "Its channels come first and the model's come last: "
                    f"use np.moveaxis(array, {-spatial - 1}, -1)."
                )
        return "The first axis counts samples, and the others must be the model's."


def check_size(shape: ArrayShape, where: str) -> None:
    if math.prod(shape) > MAX_SAMPLE_ELEMENTS:
        raise HptqError(
            f"{where}: a sample of shape {format_shape(shape)} is past the limit of "
            f"{MAX_SAMPLE_ELEMENTS:,} values. Use a smaller input."
        )


def check_batches(items: int, batch: int, name: str, where: str) -> None:
    """Tell the user when `items` do not fill the model's fixed batches."""
    fact = f"{where}: input {name!r} takes batches of {batch}"
    if items < batch:
        raise HptqError(f"{fact}, and there are only {items} samples. Give at least {batch}.")
    if rest := items % batch:
        warn(f"{fact}, so the last {rest} of the {items} samples are left out.")


def format_shape(shape: DeclaredShape) -> str:
    return "[" + ", ".join("?" if size is None else str(size) for size in shape) + "]"


def _matches(given: ArrayShape, declared: DeclaredShape) -> bool:
    return len(given) == len(declared) and all(
        wanted in (None, size) for size, wanted in zip(given, declared, strict=True)
    )


def _squeezed(shape: ArrayShape) -> ArrayShape:
    return tuple(size for size in shape if size != 1)
