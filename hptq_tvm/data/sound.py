"""Sound, cut into windows of an input's length."""

from dataclasses import dataclass
from numbers import Integral

from ..errors import HptqError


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
