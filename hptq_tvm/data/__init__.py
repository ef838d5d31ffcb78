"""Samples, labels and text, read from files as people keep them."""

from .classes import Classes, ClassMismatch, ClassSource, read_classes
from .labels import find_labels, load_labels
from .loader import SampleSource, check_calibration, load_samples
from .picture_files import open_picture
from .pictures import RESIZES, PictureRecipe, ResizeMode, channel_axis
from .samples import Samples, sequences_from
from .schema import Bytes, Schema, parse_bytes
from .shapes import ArrayShape
from .sound import SoundRecipe
from .text import line_of_key, printable, read_text, read_toml

__all__ = [
    "Classes", "PictureRecipe", "SampleSource", "Samples", "SoundRecipe", "channel_axis",
    "load_labels", "load_samples", "open_picture", "read_text",
]  # fmt: skip
