"""Checked samples of one input, kept in a temporary file so that memory does not grow."""

import math
import tempfile
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import HptqError
from .arrays import LazyArray
from .shapes import ArrayShape, InputSpec, StepSpec, check_batches, format_shape

#: These two limits stop an endless iterable before it fills the disk.
MAX_SAMPLES = 1_000_000
MAX_BYTES = 2**36
_BYTES_IN_MEMORY = 2**22  # a set of up to 4 MiB needs no temporary file
_FLOAT_BYTES = 4


class Spool:
    """Arrays are appended in any grouping, and read back one sample at a time."""

    def __init__(self, spec: InputSpec, files: Sequence[Path] = ()) -> None:
        self.spec, self.files = spec, files
        self.shape: ArrayShape = ()
        #: The steps of each sequence; empty unless the input is that of a model with state.
        self.lengths: list[int] = []
        self._elements = 0
        self._lock = threading.Lock()
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @classmethod
    def of_shape(cls, name: str, shape: Sequence[int]) -> "Spool":
        """An empty spool whose samples come one at a time, through `add`."""
        spool = cls(InputSpec(name, tuple(shape)))
        spool.shape = tuple(shape)
        return spool

    def __len__(self) -> int:
        return self._elements // math.prod(self.shape)

    def read(self, index: int) -> np.ndarray:
        sample = np.empty(self.shape, np.float32)
        with self._lock:
            self._file.seek(index * sample.nbytes)
            self._file.readinto(sample.data)
        return sample

    def add(self, sample: np.ndarray, where: str) -> None:
        """Append one sample of the spool's shape, at a fraction of the cost of `append`."""
        values = np.asarray(sample)
        if values.size != math.prod(self.shape):
            raise HptqError(
                f"{where}: an array of shape {format_shape(values.shape)} does not fit "
                f"{self.spec}. Give one sample at a time."
            )
        values = _as_float32(values)
        if not np.isfinite(values).all():
            raise self._not_finite(values, where)
        self._write(values)

    def append(self, array: LazyArray) -> None:
        array.require_numbers()
        if array.size == 0:
            return
        self._set_shape(array)
        self._check_limits(array)
        start = self._elements
        for block in array.blocks():
            values = _as_float32(block)
            if not (finite := np.isfinite(values)).all():
                which = self._sample_at(self._elements - start + int(finite.argmin()), array)
                raise self._not_finite(values, f"{array.where}: {which}")
            self._write(values)
        if isinstance(self.spec, StepSpec):
            self.lengths += self.spec.lengths(array.shape)

    def finish(self, where: str) -> None:
        """Check what can be known only once every array is in."""
        if not self._elements:
            raise HptqError(
                f"{where} holds no samples of input {self.spec.name!r}. "
                "Give a few hundred typical inputs."
            )
        if self.shape and not self.lengths:
            items = self._elements // math.prod(self.shape[1:])
            check_batches(items, self.shape[0], self.spec.name, where)

    def _set_shape(self, array: LazyArray) -> None:
        shape = self.spec.require_shape(array.shape, array.where)
        if self._elements and shape != self.shape:
            raise HptqError(
                f"{array.where}: this sample has shape {list(shape)}, and earlier ones have "
                f"{list(self.shape)}. The code is compiled for one shape: resize or pad them."
            )
        self.shape = shape

    def _check_limits(self, array: LazyArray) -> None:
        elements = self._elements + array.size
        if elements > MAX_SAMPLES * math.prod(self.shape) or elements * _FLOAT_BYTES > MAX_BYTES:
            raise HptqError(
                f"{array.where}: the samples pass the limit of {MAX_SAMPLES:,} samples or "
                f"{MAX_BYTES >> 30} GiB. A few hundred are enough to calibrate."
            )

    def _sample_at(self, element: int, array: LazyArray) -> str:
        per_sample = math.prod(self.shape)
        if isinstance(self.spec, StepSpec):
            sequence, step = divmod(element // per_sample, self.spec.lengths(array.shape)[0])
            return f"sequence {sequence}, step {step}"
        return f"sample {element // per_sample}" if array.size > per_sample else "the sample"

    def _not_finite(self, values: np.ndarray, which: str) -> HptqError:
        first = values[~np.isfinite(values)][0]
        what = "NaN" if np.isnan(first) else "infinity, or a value too large for float32"
        unit = "sequence" if isinstance(self.spec, StepSpec) else "sample"
        return HptqError(
            f"{which} of input {self.spec.name!r} holds {what}. "
            f"Remove that {unit}, or check the preprocessing."
        )

    def _write(self, values: np.ndarray) -> None:
        try:
            self._file.write(values.tobytes())
            self._file.flush()
        except OSError as error:
            raise HptqError(
                f"The samples cannot be kept in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room, or use fewer samples."
            ) from None
        self._elements += values.size


def _as_float32(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.float32:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return values.astype(np.float32)
