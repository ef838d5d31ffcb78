"""Samples, labels and text, read from files as people keep them."""

from ._labels import find_labels, load_labels
from ._load import SampleSource, load_samples
from ._pictures import PictureRecipe, channel_axis, open_picture
from ._plausibility import check_calibration
from ._samples import Samples
from ._schema import Bytes, Schema, hints_of, parse_bytes
from ._text import line_of_key, read_text, read_toml

__all__ = [
    "PictureRecipe",
    "SampleSource",
    "Samples",
    "channel_axis",
    "load_labels",
    "load_samples",
    "open_picture",
    "read_text",
]
