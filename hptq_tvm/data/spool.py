"""Checked samples of one input, kept in a temporary file so that memory does not grow."""

import math
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class Part:
    """The rows of one table, or the windows of one clip. A fixed batch takes several a sample."""

    file: Path
    count: int
    #: The cells of a table's `label` column, and the line on which each label first stands.
    labels: Sequence[str] = ()
    label_lines: Mapping[str, int] = field(default_factory=dict)


class Spool:
    """Arrays are appended in any grouping, and read back one sample at a time."""

    def __init__(self, spec: InputSpec, files: Sequence[Path] = ()) -> None:
        self.spec, self.files = spec, files
        self.shape: ArrayShape = ()
        #: The steps of each sequence; empty unless the input is that of a model with state.
        self.lengths: list[int] = []
        #: What each table or clip gave, in order; empty for arrays.
        self.parts: list[Part] = []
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
        self._set_shape(self.spec.require_shape(array.shape, array.where), array.where)
        self._check_limits(array.size, array.where)
        start = self._elements
        for block in array.blocks():
            values = _as_float32(block)
            if not (finite := np.isfinite(values)).all():
                which = self._sample_at(self._elements - start + int(finite.argmin()), array)
                raise self._not_finite(values, f"{array.where}: {which}")
            self._write(values)
        if isinstance(self.spec, StepSpec):
            self.lengths += self.spec.lengths(array.shape)

    def extend(self, values: np.ndarray, shape: ArrayShape, where: str) -> None:
        """Append finite float32 rows or windows, for an input whose full shape is `shape`."""
        self._set_shape(shape, where)
        self._check_limits(values.size, where)
        self._write(values)

    def end_part(self, part: Part) -> None:
        """Record the file that the values since the last part came from. It is one sequence."""
        self.parts.append(part)
        if isinstance(self.spec, StepSpec):
            self.lengths.append(part.count)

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

    def _set_shape(self, shape: ArrayShape, where: str) -> None:
        if self._elements and shape != self.shape:
            raise HptqError(
                f"{where}: this sample has shape {list(shape)}, and earlier ones have "
                f"{list(self.shape)}. The code is compiled for one shape: resize or pad them."
            )
        self.shape = shape

    def _check_limits(self, added: int, where: str) -> None:
        elements = self._elements + added
        if elements > MAX_SAMPLES * math.prod(self.shape) or elements * _FLOAT_BYTES > MAX_BYTES:
            raise HptqError(
                f"{where}: the samples pass the limit of {MAX_SAMPLES:,} samples or "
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
