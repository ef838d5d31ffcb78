"""Reads `Samples` from files, folders, arrays and iterables, and warns of implausible ones."""

import hashlib
import itertools
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import HptqError, suggestion, warn
from .arrays import LazyArray, from_memory, from_raw, open_arrays
from .folders import LABEL_NAMES, RAW_SUFFIXES, kind_of, sample_files
from .pictures import PictureColumn, PictureRecipe
from .samples import Column, Samples, starts_of
from .shapes import DeclaredShape, InputSpec, StepSpec
from .sound import SoundColumn, SoundRecipe
from .spool import Spool
from .tables import read_tables

SampleSource = str | os.PathLike[str] | Mapping[str, Any] | Iterable[Any]
Columns = Mapping[str, Column]
LazyArrays = Mapping[str, LazyArray]

_IN_MEMORY = "The data"

FEW_SAMPLES = 32  # a higher bar would warn of more sets that calibrate well enough
_INSPECTED = 64  # this many are read: more would cost decoding time


@dataclass(frozen=True)
class _Recipes:
    pictures: PictureRecipe
    sound: SoundRecipe


def load_samples(
    source: SampleSource,
    inputs: Mapping[str, DeclaredShape],
    recipe: PictureRecipe | None = None,
    *,
    sound: SoundRecipe | None = None,
    sequences: bool = False,
) -> Samples:
    """Read and check samples for a model whose `inputs` have these names and shapes.

    `source` is a file, a folder, an array, a dict of them by input name, or any iterable of
    arrays, dicts, files or `(inputs..., labels)` batches; it is read once. None in a shape is a
    symbolic dimension, which the samples determine; a symbolic batch becomes 1. `recipe` applies
    to picture files, and `sound` to sound files.

    With `sequences`, which is for a model with state, each sample is one step. An array then has
    the axes (sequences, steps, the input's shape), and a file or an item holds whole sequences.
    """
    kind = StepSpec if sequences else InputSpec
    specs = [kind(name, tuple(shape)) for name, shape in inputs.items()]
    if not specs:
        raise HptqError("The model has no inputs, so it can take no samples.")
    if isinstance(source, Samples):
        if sequences and not source.in_sequences:
            warn(
                "The model has state, and these samples were not loaded as sequences, so each "
                "starts from the initial state. Load them with sequences=True."
            )
        return _reuse(source, [InputSpec(spec.name, spec.shape) for spec in specs])
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    columns = _columns(source, specs, _Recipes(recipe or PictureRecipe(), sound or SoundRecipe()))
    cut = _common_sound(columns, str(path or _IN_MEMORY))
    lengths = _common_lengths(columns, str(path or _IN_MEMORY)) if sequences else []
    counts = {name: len(column) for name, column in columns.items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{count} of {name!r}" for name, count in counts.items())
        raise HptqError(f"{path or _IN_MEMORY}: each input needs as many samples, not {listed}.")
    return Samples(columns, range(min(counts.values())), path, cut, starts_of(lengths))


def _common_sound(columns: Columns, where: str) -> SoundRecipe | None:
    """The rate and the hop of the inputs that are read from sound, which must keep time."""
    cuts = [(name, c.recipe) for name, c in columns.items() if isinstance(c, SoundColumn)]
    for (first, expected), (name, own) in itertools.pairwise(cuts):
        if own != expected:
            raise HptqError(
                f"{where}: input {first!r} has a window every {expected.hop} samples at "
                f"{expected.sample_rate} Hz, and {name!r} every {own.hop} at {own.sample_rate} Hz. "
                "Give --sample-rate and --hop."
            )
    return cuts[0][1] if cuts else None


def _common_lengths(columns: Columns, where: str) -> list[int]:
    """The steps of each sequence, on which all inputs must agree."""
    (first, lengths), *others = ((name, column.lengths) for name, column in columns.items())
    for name, own in others:
        if len(own) != len(lengths):
            raise HptqError(
                f"{where}: each input needs as many sequences, "
                f"not {len(lengths)} of {first!r} and {len(own)} of {name!r}."
            )
        for number, (expected, steps) in enumerate(zip(lengths, own, strict=True)):
            if steps != expected:
                raise HptqError(
                    f"{where}: sequence {number} has {expected} steps of {first!r} and {steps} of "
                    f"{name!r}. Give every input a value at each step."
                )
    if len(lengths) > 1 and max(lengths) == 1:
        warn(
            f"{where}: each of the {len(lengths)} sequences has one step, so no state is carried. "
            "The axes of an array are sequences, steps, and then those of the input."
        )
    return lengths


def _reuse(samples: Samples, specs: Sequence[InputSpec]) -> Samples:
    shapes = samples.shapes
    if list(shapes) == [spec.name for spec in specs] and all(
        spec.infer_shape((1, *shapes[spec.name])) == shapes[spec.name] for spec in specs
    ):
        return samples
    loaded = load_samples(iter(samples), {spec.name: spec.shape for spec in specs})
    lengths = [len(run) for run in samples.sequences()] if samples.in_sequences else []
    if lengths and len(loaded) != len(samples):
        raise HptqError(
            f"Steps of the shapes {shapes} do not fit {', '.join(map(str, specs))}. "
            "Load the sequences again for this model."
        )
    return replace(loaded, sound=samples.sound, _starts=starts_of(lengths))


def _columns(source: Any, specs: Sequence[InputSpec], recipes: _Recipes) -> Columns:
    if _is_path(source):
        return _from_path(Path(source), specs, recipes)
    if isinstance(source, Mapping) and all(spec.name in source for spec in specs):
        return _one_source_each(source, specs, recipes)
    if isinstance(source, Mapping) or hasattr(source, "__array__"):
        return _from_items([(source, _IN_MEMORY)], specs)
    try:
        items = iter(source)
    except TypeError:
        raise HptqError(
            f"Samples cannot be read from a {type(source).__name__}. "
            "Give a path, an array, a dict of arrays, or an iterable of them."
        ) from None
    head = list(itertools.islice(items, 1))
    items = itertools.chain(head, items)
    if head and _is_path(head[0]):
        paths = list(items)
        if not all(map(_is_path, paths)):
            raise HptqError(f"{_IN_MEMORY} mixes paths with other things. Give only one kind.")
        return _from_files([Path(path) for path in paths], specs, recipes, _IN_MEMORY)
    return _from_items(((item, f"Item {i} of the data") for i, item in enumerate(items)), specs)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _one_source_each(
    sources: Mapping[str, Any], specs: Sequence[InputSpec], recipes: _Recipes
) -> Columns:
    return {s.name: _columns(_entry(sources, s.name), [s], recipes)[s.name] for s in specs}


def _entry(mapping: Mapping[str, Any], key: str) -> Any:
    try:
        return mapping[key]
    except ValueError as error:  # np.load's archives read on access, and refuse pickles then
        raise HptqError(f"{key!r} cannot be read: {error}. Give plain arrays.") from None


def _from_path(path: Path, specs: Sequence[InputSpec], recipes: _Recipes) -> Columns:
    try:
        path.stat()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise HptqError(f"{path}: {reason}. Give a file or a folder of samples.") from None
    if not path.is_dir():
        return _from_files([path], specs, recipes, str(path))
    subfolders = {spec.name: path / spec.name for spec in specs}
    if len(specs) > 1 and all(folder.is_dir() for folder in subfolders.values()):
        return _one_source_each(subfolders, specs, recipes)
    return _from_files(sample_files(path), specs, recipes, str(path))


def _from_files(
    files: Sequence[Path], specs: Sequence[InputSpec], recipes: _Recipes, where: str
) -> Columns:
    kind = _common_kind(files, where)
    if kind == "tables":
        return read_tables(files, specs, where)
    if kind == "sound":
        spec = _only_input(specs, where)
        return {spec.name: SoundColumn(files, spec, recipes.sound, where)}
    if kind == "pictures":
        spec = _only_input(specs, where)
        return {spec.name: PictureColumn(files, spec, recipes.pictures, where)}
    spools = {spec.name: Spool(spec, files) for spec in specs}
    for file in files:
        if file.suffix.lower() in RAW_SUFFIXES:
            spec = _only_input(specs, str(file))
            spools[spec.name].append(from_raw(file, spec))
            continue
        with open_arrays(file) as arrays:
            for name, array in _by_key(arrays, specs, str(file)).items():
                spools[name].append(array)
    for spool in spools.values():
        spool.finish(where)
    return spools


def _common_kind(files: Sequence[Path], where: str) -> str:
    examples = {kind_of(file): file for file in reversed(files)}
    if len(examples) > 1:
        kinds = sorted(examples, key=lambda kind: (kind == "arrays", kind))[:2]
        both = " and ".join(f"{kind} ({examples[kind].name})" for kind in kinds)
        raise HptqError(f"{where} holds both {both}. Keep the samples in a folder of their own.")
    return next(iter(examples))


def _from_items(items: Iterable[tuple[Any, str]], specs: Sequence[InputSpec]) -> Columns:
    spools = {spec.name: Spool(spec) for spec in specs}
    for item, where in items:
        for name, array in _split_item(item, specs, where).items():
            spools[name].append(array)
    for spool in spools.values():
        spool.finish(_IN_MEMORY)
    return spools


def _split_item(item: Any, specs: Sequence[InputSpec], where: str) -> LazyArrays:
    """Each input's array in one sample or batch."""
    if isinstance(item, Mapping):
        return _by_key(_arrays_of(item, specs, where), specs, where)
    if not isinstance(item, tuple | list) or not item or not _holds_arrays(item[0]):
        return {_only_input(specs, where).name: from_memory(item, where)}
    if not hasattr(item[0], "__array__"):  # the item is (inputs, labels), with its inputs nested
        return _split_item(item[0], specs, where)
    if len(item) < len(specs):
        raise HptqError(f"{where} has {len(item)} arrays, and the model {len(specs)} inputs.")
    if len(item) > len(specs) + 1 and len({getattr(part, "shape", None) for part in item}) == 1:
        raise HptqError(
            f"{where} is a list of {len(item)} like arrays, not inputs followed by labels. "
            "Stack a batch into one array."
        )
    return {spec.name: from_memory(part, where) for spec, part in zip(specs, item, strict=False)}


def _arrays_of(item: Mapping[Any, Any], specs: Sequence[InputSpec], where: str) -> LazyArrays:
    """Wrap only the entries that could be inputs, since a data set's others may be of any type."""
    keys = [spec.name for spec in specs]
    if not all(key in item for key in keys):
        keys = [key for key in item if hasattr(_entry(item, key), "__array__")] or list(item)
    return {str(key): from_memory(_entry(item, key), f"{where}, {key!r}") for key in keys}


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return bool(value) and _holds_arrays(value[0])
    return isinstance(value, Mapping) or getattr(value, "ndim", 0) > 0


def _only_input(specs: Sequence[InputSpec], where: str) -> InputSpec:
    if len(specs) > 1:
        raise HptqError(
            f"{where} holds samples of one input, and the model has {len(specs)}: "
            f"{', '.join(repr(spec.name) for spec in specs)}. Give an .npz or a dict with "
            "those keys, or a folder with a subfolder of each name."
        )
    return specs[0]


def _by_key(arrays: LazyArrays, specs: Sequence[InputSpec], where: str) -> LazyArrays:
    missing = [spec.name for spec in specs if spec.name not in arrays]
    if not missing:
        return {spec.name: replace(arrays[spec.name], where=where) for spec in specs}
    if arrays and (len(specs) == 1 or list(arrays) == [""]):
        spec = _only_input(specs, where)
        return {spec.name: _by_shape(arrays, spec, where)}
    raise HptqError(
        f"{where} has no samples under the key {missing[0]!r}, an input of the model. "
        + suggestion(missing[0], arrays)
    )


def _by_shape(arrays: LazyArrays, spec: InputSpec, where: str) -> LazyArray:
    """Pick the one array that fits. If none does, pick the largest, for the error to describe."""
    candidates = {k: a for k, a in arrays.items() if k.lower() not in LABEL_NAMES} or arrays
    fitting = [
        key
        for key, array in candidates.items()
        if array.is_numeric and spec.infer_shape(array.shape) is not None
    ]
    if len(fitting) > 1:
        raise HptqError(
            f"{where}: each of {', '.join(map(repr, fitting))} fits {spec}. "
            f"Save the one to use under the key {spec.name!r}."
        )
    return candidates[fitting[0]] if fitting else max(candidates.values(), key=lambda a: a.size)


def check_calibration(samples: Samples, indices: Collection[str] = ()) -> None:
    """Warn if the samples are few, or if an input's are mostly repeats or blank.

    An input of `indices`, such as a mask, may be so if another varies.
    """
    if len(samples) < FEW_SAMPLES:
        _warn(
            f"Only {len(samples)} calibration sample{'s' * (len(samples) != 1)}: the thresholds "
            "may clip other inputs. A few hundred typical samples are best."
        )
    inspected = samples.subset(_INSPECTED)
    digests: dict[str, set[bytes]] = {name: set() for name in samples.shapes}
    blanks = dict.fromkeys(samples.shapes, 0)
    for sample in inspected:
        for name, values in sample.items():
            digests[name].add(hashlib.sha256(values.tobytes()).digest())
            blanks[name] += bool(values.size > 1 and values.min() == values.max())
    advice = "Calibrate on real, varied inputs, and check the preprocessing."
    varied = any(len(own) > 1 for own in digests.values())
    for name in (name for name in samples.shapes if not (varied and name in indices)):
        of_input = f"calibration samples of input {name!r}"
        if len(inspected) > 1 and len(digests[name]) == 1:
            _warn(f"The {of_input} are constant: each is the same as the first. {advice}")
        elif blanks[name] > len(inspected) / 2:
            _warn(f"Most {of_input} are constant: one value fills each. {advice}")


def _warn(message: str) -> None:
    warn(message)
