"""From whatever holds the samples to `Samples`."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import HptqError, suggestion
from .arrays import Array, from_memory, from_raw, open_arrays
from .folders import LABEL_NAMES, RAW_SUFFIXES, sample_files
from .pictures import SUFFIXES as PICTURE_SUFFIXES
from .pictures import PictureColumn, PictureRecipe
from .samples import Column, Samples
from .shapes import Declared, Input
from .spool import Spool

SampleSource = str | os.PathLike[str] | Mapping[str, Any] | Iterable[Any]
Columns = Mapping[str, Column]

_IN_MEMORY = "The data"


def load_samples(
    source: SampleSource, inputs: Mapping[str, Declared], recipe: PictureRecipe | None = None
) -> Samples:
    """Read and check samples for a model whose `inputs` have these names and shapes.

    `source` is a file, a folder, an array, a dict of them by input name, or any iterable of
    arrays, dicts, files or `(inputs..., labels)` batches; it is read once. None in a shape is a
    symbolic dimension, which the samples settle; a symbolic batch becomes 1.
    """
    targets = [Input(name, tuple(shape)) for name, shape in inputs.items()]
    if not targets:
        raise HptqError("The model has no inputs, so it can take no samples.")
    if isinstance(source, Samples):
        return _reuse(source, targets)
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    columns = _columns(source, targets, recipe or PictureRecipe())
    counts = {name: len(column) for name, column in columns.items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{count} of {name!r}" for name, count in counts.items())
        raise HptqError(f"{path or _IN_MEMORY}: each input needs as many samples, not {listed}.")
    return Samples(columns, range(min(counts.values())), path)


def _reuse(samples: Samples, targets: Sequence[Input]) -> Samples:
    shapes = samples.shapes
    if list(shapes) == [target.name for target in targets] and all(
        target.settle((1, *shapes[target.name])) == shapes[target.name] for target in targets
    ):
        return samples
    return load_samples(iter(samples), {target.name: target.shape for target in targets})


def _columns(source: Any, targets: Sequence[Input], recipe: PictureRecipe) -> Columns:
    if _is_path(source):
        return _from_path(Path(source), targets, recipe)
    if isinstance(source, Mapping):
        if all(target.name in source for target in targets):
            return _one_source_each(source, targets, recipe)
        return _from_items([(source, _IN_MEMORY)], targets)
    if hasattr(source, "__array__"):
        return _from_items([(source, _IN_MEMORY)], targets)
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
        return _from_files([Path(path) for path in paths], targets, recipe, _IN_MEMORY)
    return _from_items(((item, f"Item {i} of the data") for i, item in enumerate(items)), targets)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _one_source_each(
    sources: Mapping[str, Any], targets: Sequence[Input], recipe: PictureRecipe
) -> Columns:
    return {t.name: _columns(_entry(sources, t.name), [t], recipe)[t.name] for t in targets}


def _entry(mapping: Mapping[str, Any], key: str) -> Any:
    try:
        return mapping[key]
    except ValueError as error:  # np.load's archives read on access, and refuse pickles then
        raise HptqError(f"{key!r} cannot be read: {error}. Give plain arrays.") from None


def _from_path(path: Path, targets: Sequence[Input], recipe: PictureRecipe) -> Columns:
    try:
        path.stat()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise HptqError(f"{path}: {reason}. Give a file or a folder of samples.") from None
    if not path.is_dir():
        return _from_files([path], targets, recipe, str(path))
    subfolders = {target.name: path / target.name for target in targets}
    if len(targets) > 1 and all(folder.is_dir() for folder in subfolders.values()):
        return _one_source_each(subfolders, targets, recipe)
    return _from_files(sample_files(path), targets, recipe, str(path))


def _from_files(
    files: Sequence[Path], targets: Sequence[Input], recipe: PictureRecipe, where: str
) -> Columns:
    pictures = [file for file in files if file.suffix.lower() in PICTURE_SUFFIXES]
    if len(pictures) == len(files):
        target = _only_input(targets, where)
        return {target.name: PictureColumn(files, target, recipe, where)}
    if pictures:
        array = next(file for file in files if file.suffix.lower() not in PICTURE_SUFFIXES)
        raise HptqError(
            f"{where} holds both pictures ({pictures[0].name}) and arrays ({array.name}). "
            "Keep the samples in a folder of their own."
        )
    spools = {target.name: Spool(target) for target in targets}
    for file in files:
        _append_file(spools, file, targets)
    for spool in spools.values():
        spool.files = list(files)
        spool.finish(where)
    return spools


def _append_file(spools: Mapping[str, Spool], file: Path, targets: Sequence[Input]) -> None:
    if file.suffix.lower() in RAW_SUFFIXES:
        target = _only_input(targets, str(file))
        spools[target.name].append(from_raw(file, target))
        return
    with open_arrays(file) as arrays:
        for name, array in _by_key(arrays, targets, str(file)).items():
            spools[name].append(array)


def _from_items(items: Iterable[tuple[Any, str]], targets: Sequence[Input]) -> Columns:
    spools = {target.name: Spool(target) for target in targets}
    for item, where in items:
        for name, array in _split_item(item, targets, where).items():
            spools[name].append(array)
    for spool in spools.values():
        spool.finish(_IN_MEMORY)
    return spools


def _split_item(item: Any, targets: Sequence[Input], where: str) -> dict[str, Array]:
    """Each input's array in one sample or batch."""
    if isinstance(item, Mapping):
        return _by_key(_arrays_of(item, targets, where), targets, where)
    if not isinstance(item, tuple | list) or not item or not _holds_arrays(item[0]):
        return {_only_input(targets, where).name: from_memory(item, where)}
    if not hasattr(item[0], "__array__"):  # (inputs, labels)
        return _split_item(item[0], targets, where)
    if len(item) < len(targets):
        raise HptqError(f"{where} has {len(item)} arrays, and the model {len(targets)} inputs.")
    if len(item) > len(targets) + 1 and len({getattr(part, "shape", None) for part in item}) == 1:
        raise HptqError(
            f"{where} is a list of {len(item)} like arrays, not inputs followed by labels. "
            "Stack a batch into one array."
        )
    return {t.name: from_memory(part, where) for t, part in zip(targets, item, strict=False)}


def _arrays_of(item: Mapping[Any, Any], targets: Sequence[Input], where: str) -> dict[str, Array]:
    """The entries that could be inputs: a data set's own extras may be anything."""
    keys = [target.name for target in targets]
    if not all(key in item for key in keys):
        keys = [key for key in item if hasattr(_entry(item, key), "__array__")] or list(item)
    return {str(key): from_memory(_entry(item, key), f"{where}, {key!r}") for key in keys}


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return bool(value) and _holds_arrays(value[0])
    return isinstance(value, Mapping) or getattr(value, "ndim", 0) > 0


def _only_input(targets: Sequence[Input], where: str) -> Input:
    if len(targets) > 1:
        raise HptqError(
            f"{where} holds samples of one input, and the model has {len(targets)}: "
            f"{', '.join(repr(target.name) for target in targets)}. Give an .npz or a dict with "
            "those keys, or a folder with a subfolder of each name."
        )
    return targets[0]


def _by_key(arrays: Mapping[str, Array], targets: Sequence[Input], where: str) -> dict[str, Array]:
    missing = [target.name for target in targets if target.name not in arrays]
    if not missing:
        return {target.name: replace(arrays[target.name], where=where) for target in targets}
    if arrays and (len(targets) == 1 or list(arrays) == [""]):
        target = _only_input(targets, where)
        return {target.name: _by_shape(arrays, target, where)}
    raise HptqError(
        f"{where} has no samples under the key {missing[0]!r}, an input of the model. "
        + suggestion(missing[0], arrays)
    )


def _by_shape(arrays: Mapping[str, Array], target: Input, where: str) -> Array:
    """The one array that can be meant; if none fits, the largest, whose fault is then told."""
    candidates = {k: a for k, a in arrays.items() if k.lower() not in LABEL_NAMES} or arrays
    fitting = [
        key
        for key, array in candidates.items()
        if array.is_numeric and target.settle(array.shape) is not None
    ]
    if len(fitting) > 1:
        raise HptqError(
            f"{where}: each of {', '.join(map(repr, fitting))} fits {target}. "
            f"Save the one to use under the key {target.name!r}."
        )
    return candidates[fitting[0]] if fitting else max(candidates.values(), key=lambda a: a.size)
