"""Sound, cut into windows of an input's length."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import HptqError, warn
from .arrays import BLOCK_ELEMENTS
from .shapes import ArrayShape, InputSpec, StepSpec, check_size, settled
from .sound_files import rate_and_frames, read_sound
from .spool import MAX_BYTES, MAX_SAMPLES, Part, Spool

_LOUDEST = (
    4  # 12 dB over full scale: mixing and resampling overshoot by less, and raw codes by more
)


@dataclass(frozen=True)
class SoundRecipe:
    """Sound is resampled to `sample_rate` hertz, and cut into windows that start `hop` apart.

    With no rate the files keep their own, and with no hop each window starts where the last ended.
    """

    sample_rate: int | None = None
    hop: int | None = None

    def __post_init__(self) -> None:
        for name, flag in (("sample_rate", "--sample-rate"), ("hop", "--hop")):
            value = getattr(self, name)
            if value is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
                raise HptqError(f"{flag} must be a whole number above 0, not {value!r}.")
            object.__setattr__(self, name, int(value))


class SoundColumn(Spool):
    """The windows of sound files. For a model with state, each file is a sequence."""

    def __init__(
        self, files: Sequence[Path], spec: InputSpec, recipe: SoundRecipe, where: str
    ) -> None:
        super().__init__(spec)
        shape, length = _window_of(spec, where)
        headers = {file: rate_and_frames(file) for file in files}
        rate, hop = recipe.sample_rate or _common_rate(headers), recipe.hop or length
        self.recipe = SoundRecipe(rate, hop)
        frames = [round(count * rate / own) for own, count in headers.values()]
        _check_amount(frames, length, rate, hop, f"{where}: {spec}")
        short, loud = [], []
        for file in files:
            count, peak = 0, 0.0
            for windows in _windows(read_sound(file, rate), length, hop):
                if missing := length - windows.shape[1]:
                    windows = np.pad(windows, ((0, 0), (0, missing)))
                    short.append(file)
                self.extend(windows, shape, str(file))
                count, peak = count + len(windows), max(peak, float(np.abs(windows).max()))
            self.end_part(Part(file, count))
            loud += [file] * (peak > _LOUDEST)
        self.finish(where)
        if short:
            warn(
                f"{where}: {len(short)} of the {len(files)} clips, such as {short[0].name}, are "
                f"shorter than a window of {length:,} samples, and are padded with silence."
            )
        if loud:
            warn(
                f"{loud[0]} holds floating-point sound far beyond the range of -1 to 1, and is "
                "read as it is. Scale it to that range, unless the model expects such values."
            )


def _window_of(spec: InputSpec, where: str) -> tuple[ArrayShape, int]:
    """The input's full shape, and the length of a window."""
    shape = settled(spec.shape)
    if shape is None or spec.shape == (None,):
        raise HptqError(
            f"{where} holds sound, and {spec} leaves the length of a window open. "
            "Choose one with --input-shapes."
        )
    sizes = [size for size in shape if size != 1]
    if len(sizes) == 2 and shape[0] > 1 and not isinstance(spec, StepSpec):
        del sizes[0]  # a fixed batch takes several windows
    if len(sizes) > 1:
        raise HptqError(
            f"{where} holds sound, but {spec} is not one window of mono sound. If the model "
            "takes features such as a spectrogram, or several channels, give those as arrays."
        )
    check_size(shape, where)
    return shape, math.prod(sizes)


def _common_rate(headers: Mapping[Path, tuple[int, int]]) -> int:
    (first, (rate, _)), *others = headers.items()
    for file, (own, _) in others:
        if own != rate:
            raise HptqError(
                f"{first} is sampled at {rate} Hz and {file} at {own} Hz. "
                "Give the model's rate with --sample-rate, and they are resampled to it."
            )
    return rate


def _check_amount(frames: Sequence[int], length: int, rate: int, hop: int, taker: str) -> None:
    """Refuse too little sound, and too much, before any is decoded."""
    if max(frames) < length:
        raise HptqError(
            f"{taker} takes windows of {length:,} samples, and the longest clip is shorter, with "
            f"{max(frames):,} at {rate} Hz. Give longer clips, or check --sample-rate."
        )
    windows = sum(max(count - length, 0) // hop + 1 for count in frames)
    if windows > MAX_SAMPLES or windows * length * np.float32().nbytes > MAX_BYTES:
        raise HptqError(
            f"{taker} would get {windows:,} windows at {rate} Hz, which pass the limit of "
            f"{MAX_SAMPLES:,} samples or {MAX_BYTES >> 30} GiB. Give less sound or a larger --hop."
        )


def _windows(blocks: Iterable[np.ndarray], length: int, hop: int) -> Iterator[np.ndarray]:
    """Whole windows, some rows at a time. Sound that fills none comes as one short row."""
    kept = np.zeros(0, np.float32)
    start, is_short = 0, True  # the next window starts at kept[start], which may be yet to come
    rows = max(BLOCK_ELEMENTS // length, 1)
    for block in blocks:
        passed = min(start, len(kept))
        kept, start = np.concatenate([kept[passed:], block]), start - passed
        if len(kept) - start >= length:
            windows = sliding_window_view(kept[start:], length)[::hop]
            yield from (windows[first : first + rows] for first in range(0, len(windows), rows))
            start, is_short = start + len(windows) * hop, False
    if is_short:
        yield kept[np.newaxis]
