"""Decodes WAV and FLAC files, a block at a time, as mono sound in the range of -1 to 1."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import HptqError
from .arrays import BLOCK_ELEMENTS

SUFFIXES = frozenset({".flac", ".wav", ".wave"})
OTHER_SUFFIXES = frozenset({".aac", ".aif", ".aiff", ".m4a", ".mp3", ".ogg", ".opus", ".wma"})

# libsndfile reads what there is of a WAV file that is cut short, and says so only in its log.
_SHORT_DATA = re.compile(r"^data : (\d+) \(should be (\d+)\)", re.MULTILINE)
# A program that writes to a pipe cannot know the size. SoX then states this, and others more.
_UNKNOWN_SIZE = 0x7FFF_F000 - 2**12
_UNKNOWN_FRAMES = 2**62  # libsndfile gives 2**63 - 1 for a FLAC file that states no length
_AGAIN = "Remove it or save it again."


def rate_and_frames(path: Path) -> tuple[int, int]:
    """A file's sample rate and its length, as its header states them."""
    with _opened(path) as sound:
        short = _SHORT_DATA.search(sound.extra_info)
        if short and int(short[2]) < int(short[1]) < _UNKNOWN_SIZE:
            raise HptqError(
                f"{path} is cut short: it has {int(short[2]):,} of its {int(short[1]):,} bytes "
                f"of sound. {_AGAIN}"
            )
        if not sound.frames:
            raise HptqError(f"{path} holds no sound. {_AGAIN}")
        if sound.frames > _UNKNOWN_FRAMES:
            raise HptqError(f"{path} does not state its length, as if it was not closed. {_AGAIN}")
        return sound.samplerate, sound.frames


def read_sound(path: Path, rate: int) -> Iterator[np.ndarray]:
    """The file's sound at `rate` hertz, in float32 blocks."""
    with _opened(path) as sound:
        growth = max(sound.channels, rate // sound.samplerate)
        blocks = _mono_blocks(sound, path, max(BLOCK_ELEMENTS // growth, 1))
        if sound.samplerate == rate:
            yield from blocks
            return
        import soxr  # type: ignore[import-untyped]

        resampler = soxr.ResampleStream(sound.samplerate, rate, 1)
        yield from map(resampler.resample_chunk, blocks)
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def _mono_blocks(sound: Any, path: Path, size: int) -> Iterator[np.ndarray]:
    done = 0
    while len(frames := sound.read(size, "float32", always_2d=True)):
        finite = np.isfinite(frames).all(axis=1)
        if not finite.all():
            seconds = (done + int(finite.argmin())) / sound.samplerate
            raise HptqError(f"{path} holds NaN or infinity at {seconds:.3f} s. {_AGAIN}")
        done += len(frames)
        yield frames.mean(axis=1, dtype=np.float64).astype(np.float32)
    if done < sound.frames:
        raise HptqError(
            f"{path} is cut short: it has {done:,} of its {sound.frames:,} frames. {_AGAIN}"
        )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import soundfile  # type: ignore[import-untyped]
    except (ImportError, OSError) as error:
        raise HptqError(
            f"{path} cannot be read without soundfile and its libsndfile ({error}). Install them."
        ) from None
    try:
        with path.open("rb") as file:
            if not file.peek(1):
                raise HptqError(f"{path} is empty: it holds no sound. {_AGAIN}")
            if file.peek().startswith(b"version https://git-lfs"):
                raise HptqError(f"{path} looks like a Git LFS pointer. Run `git lfs pull`.")
            with soundfile.SoundFile(file) as sound:
                yield sound
    except OSError as error:
        raise HptqError(f"{path} cannot be read: {error.strerror}.") from None
    except soundfile.LibsndfileError as error:
        reason = error.error_string.removeprefix("Error : ").rstrip(".")
        raise HptqError(
            f"{path} is damaged, or is not a WAV or FLAC file ({reason}). {_AGAIN}"
        ) from None
