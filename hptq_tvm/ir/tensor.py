"""Tensors, and what the passes learn and decide about them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .record import Array, Record, Shape, field_values

#: Indices are int16 at most.
MOST_INDICES = 2**15


class Quantizer(Record, eq=True):
    """A uniform, symmetric grid whose step is `2**exponent`. At 16 bits it is always signed."""

    exponent: int
    bits: int = 8
    signed: bool = True

    @classmethod
    def for_threshold(cls, threshold: float, bits: int = 8, signed: bool = True) -> Quantizer:
        """The grid that spans `threshold`, which is rounded up to a power of two."""
        exponent = math.ceil(math.log2(threshold)) - bits + signed
        return cls(exponent=exponent, bits=bits, signed=bool(signed))

    @classmethod
    def for_indices(cls, count: int) -> Quantizer:
        """The narrowest grid of the whole numbers from 0 up to `count`."""
        return cls(exponent=0, bits=16) if count > 2**8 else cls(exponent=0, signed=False)

    @property
    def step(self) -> float:
        return 2.0**self.exponent

    @property
    def threshold(self) -> float:
        return self.step * (self.highest + 1)

    @property
    def lowest(self) -> int:
        return -(1 << (self.bits - 1)) if self.signed else 0

    @property
    def highest(self) -> int:
        return (1 << (self.bits - self.signed)) - 1

    @property
    def magnitude(self) -> int:
        """The largest absolute code."""
        return max(self.highest, -self.lowest)

    @property
    def dtype(self) -> str:
        return f"int{self.bits}" if self.signed else f"uint{self.bits}"

    def encode(self, values: Array) -> Array:
        """The nearest codes, with halves rounded up."""
        codes = np.floor(np.asarray(values, np.float64) / self.step + 0.5)
        return np.clip(codes, self.lowest, self.highest).astype(self.dtype)

    def decode(self, codes: Array) -> Array:
        return codes.astype(np.float32) * np.float32(self.step)

    def round(self, values: Array) -> Array:
        """The nearest values on the grid."""
        return self.decode(self.encode(values))


class Codes(Record, eq=True):
    """How a quantized file holds a tensor: a code stands for `(code - zero_point) * scale`."""

    #: As numpy calls it, such as "int8" or "uint4".
    dtype: str
    scale: float
    zero_point: int

    @property
    def span(self) -> tuple[float, float]:
        """The values of the lowest and of the highest code."""
        count = 1 << int(self.dtype.partition("int")[2])
        lowest = 0 if self.dtype.startswith("u") else -count // 2
        low = (lowest - self.zero_point) * self.scale
        return low, low + (count - 1) * self.scale

    def encode(self, values: Array) -> Array:
        nearest = np.rint(np.clip(values, *self.span) / np.float32(self.scale))
        return (nearest + self.zero_point).astype(self.dtype)

    def decode(self, codes: Array) -> Array:
        return (codes.astype(np.float32) - self.zero_point) * np.float32(self.scale)


class Histogram(Record):
    """Bin `i` counts the values from `(first + i) * 2**exponent` up to the next bin.

    Exact zeros, which every grid holds without error, are counted apart from the bins.
    """

    exponent: int
    first: int
    counts: Array
    zeros: int = 0

    @property
    def edges(self) -> Array:
        return (self.first + np.arange(len(self.counts) + 1)) * 2.0**self.exponent

    @property
    def centers(self) -> Array:
        return self.edges[:-1] + 2.0 ** (self.exponent - 1)


class Statistics(Record):
    """What a tensor held during calibration. The arrays have one value a channel."""

    samples: int
    histogram: Histogram
    minimum: Array
    maximum: Array
    mean: Array
    variance: Array
    #: Shape (2, channels): the least and greatest argument of the activation's `function`.
    domain: Array | None = None


class WeightQuantization(Record):
    """Output channel `o` has the weights `codes[o] * 2**exponents[o]`, in `bits` signed bits."""

    codes: Array
    exponents: Array
    bits: int = 8
    #: Added to the bias when the layer runs quantized.
    bias_correction: Array | None = None

    @classmethod
    def nearest(cls, weight: Array, exponents: Array, bits: int = 8) -> WeightQuantization:
        """Round each weight to the nearest code."""
        exponents = np.asarray(exponents, np.int32)
        codes = np.floor(np.ldexp(weight, -exponents.reshape(-1, 1, 1, 1), dtype=np.float64) + 0.5)
        limit = 1 << (bits - 1)
        codes = np.clip(codes, -limit, limit - 1).astype(np.int8)
        return cls(codes=codes, exponents=exponents, bits=bits)

    @property
    def values(self) -> Array:
        return np.ldexp(self.codes, self.exponents.reshape(-1, 1, 1, 1), dtype=np.float32)


class Fidelity(Record):
    """SQNR in dB: of a layer given exact inputs, and of the tensor in the whole integer model."""

    own: float
    accumulated: float


class Tensor(Record):
    """A dense array of rows, columns and channels. Every tensor has these three axes."""

    name: str
    shape: Shape
    quantizer: Quantizer | None = None
    statistics: Statistics | None = None
    fidelity: Fidelity | None = None
    #: Shape (2, channels): the least and greatest value that the grid should hold.
    span: Array | None = None
    #: Shape (2, channels): what one unit of variance in a channel adds to the outputs' ratio of
    #: noise to signal. Row 0 counts all values, and row 1 those that the activation does not clamp.
    sensitivity: Array | None = None
    #: Whether its values are known to lie on its grid, as a picture's pixels do.
    exact: bool = False
    #: If it holds indices from 0 on: how many different ones. See `Graph.index_count`.
    indices: int | None = None
    #: Shape (2, 2, channels): the least and greatest value that calibration saw in each channel,
    #: and then those in the whole tensor, each in the units that the channel has now.
    extremes: Array | None = None
    #: Shape (2, channels): the shares of calibration values at the lowest and at the highest code.
    #: It is 1 where the model itself stops there, so that nothing is clipped.
    clipping: Array | None = None
    #: Shape (3, channels): the least value, the greatest and the step that a quantized source file
    #: gives it, in the units that each channel has now.
    stated: Array | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def channels(self) -> int:
        return self.shape[2]

    @property
    def grid(self) -> Quantizer:
        """The quantizer of a tensor that is known to have one."""
        if self.quantizer is None:
            raise ValueError(f"tensor {self.name!r} has no quantizer")
        return self.quantizer

    @property
    def observed(self) -> Statistics:
        """The statistics of a tensor that is known to have them."""
        if self.statistics is None:
            raise ValueError(f"tensor {self.name!r} has no statistics")
        return self.statistics

    @property
    def nbytes(self) -> int:
        return self.size * self.grid.bits // 8

    def channel_problems(self, record: Record, names: Sequence[str] = ()) -> Iterator[str]:
        """Which of a record's arrays, or of the named ones, lack one finite value a channel."""
        for name, value in field_values(record).items():
            if isinstance(value, np.ndarray) and (not names or name in names):
                if value.shape != (self.channels,):
                    yield f"{name} has shape {value.shape}, but there are {self.channels} channels"
                if not (np.isfinite(value) | (name in ("low", "high")) & np.isinf(value)).all():
                    yield f"{name} is not finite"


class Port(Record):
    """An input or output as the source model declares it, and the tensor that holds it.

    The tensor is `(value.transpose(axes).reshape(tensor.shape) - offset) / scale`.
    """

    name: str
    shape: tuple[int, ...]
    tensor: str
    #: None keeps the model's order of axes.
    axes: tuple[int, ...] | None = None
    #: One value a channel of the tensor; None means 1 and 0.
    scale: Array | None = None
    offset: Array | None = None
    #: For an input that is state: the name of the output that gives its value for the next run.
    state: str | None = None
    #: It holds what that output gave this many runs ago. Several inputs may tap one output.
    delay: int = 1
    #: Those of a quantized source file, if the package must keep them. The verifier then holds the
    #: tensor's grid, the scale and the offset to them.
    codes: Codes | None = None

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes) if self.axes else self.shape

    def to_tensor(self, value: Array, shape: Shape) -> Array:
        """Rearrange and rescale one sample, as the model takes it, into the tensor's values."""
        value = np.reshape(value, self.shape)
        value = (value.transpose(self.axes) if self.axes else value).reshape(shape)
        if self.offset is not None:
            value = value - self.offset
        if self.scale is not None:
            value = value / self.scale
        return np.ascontiguousarray(value, np.float32)

    def from_tensor(self, value: Array) -> Array:
        """Undo `to_tensor`."""
        if self.scale is not None:
            value = value * self.scale
        if self.offset is not None:
            value = value + self.offset
        value = value.reshape(self.stored_shape)
        return (value.transpose(np.argsort(self.axes)) if self.axes else value).astype(np.float32)
