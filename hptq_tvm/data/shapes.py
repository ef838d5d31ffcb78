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


class StepSpec(InputSpec):
    """An input of a model with state. Its arrays hold sequences, and each step is a sample."""

    def infer_shape(self, given: ArrayShape) -> ArrayShape | None:
        layout = self._layout(given)
        return None if layout is None else layout[1]

    def lengths(self, given: ArrayShape) -> list[int]:
        """The steps of each sequence in an array that fits."""
        leading, _ = self._layout(given) or (1, ())
        return [given[1]] * given[0] if leading == 2 else [given[0]]

    def _layout(self, given: ArrayShape) -> tuple[int, ArrayShape] | None:
        """How many axes count sequences and steps, and the input's full shape."""
        if len(given) >= 2 and _matches(given[2:], self.shape):
            return 2, given[2:]
        # A symbolic batch is 1 from here on, or (sequences, steps, 3) would pass for the steps of
        # one sequence of the input [?, 3], with a batch as large as a sequence is long.
        known = settled(self.shape) if len(self.shape) > 1 or None not in self.shape else None
        if given and _matches(given[1:], known or self.shape):
            return 1, given[1:]
        for leading in (2, 1) if known is not None else ():
            if len(given) >= leading and _squeezed(given[leading:]) == _squeezed(known or ()):
                return leading, known or ()
        return None

    def _advice(self, given: ArrayShape) -> str:
        axes = "".join(f", {'?' if size is None else size}" for size in self.shape)
        return (
            f"The model has state, so the axes must be [sequences, steps{axes}], "
            f"or [steps{axes}] for one sequence."
        )


def settled(shape: DeclaredShape) -> ArrayShape | None:
    """The shape with a symbolic batch as 1; None if another dimension is symbolic."""
    item = tuple(size for size in shape[1:] if size is not None)
    if item != shape[1:]:
        return None
    return (shape[0] or 1, *item) if shape else ()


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
