"""Reads an ONNX file and its external data, and recognises the files that people bring instead."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError

from .. import plugins
from ..errors import HptqError
from .limits import MAX_FILE_BYTES, MAX_WEIGHTS
from .topology import subgraphs

Holder = onnx.ModelProto | onnx.GraphProto | onnx.FunctionProto

_TF2ONNX = "`pip install tf2onnx`, then `python -m tf2onnx.convert {} --output model.onnx`"
_OTHER_FORMATS = {
    "a Git LFS pointer, not the model itself": "Fetch the ONNX file with `git lfs pull`",
    "a TFLite model": "Turn on the plugin 'tflite', which does the latter",
    "a Keras model": 'Load it, and export it to ONNX: `model.export("model.onnx", format="onnx")`',
    "a PyTorch file": 'Load it, and call `torch.onnx.export(model.eval(), (x,), "model.onnx")`',
    "a TensorFlow model": "Convert it to ONNX: " + _TF2ONNX.format("--saved-model FOLDER"),
    "a web page, not the model itself": "Download the raw ONNX file",
}
_LFS, _TFLITE, _KERAS, _PYTORCH, _TENSORFLOW, _PAGE = _OTHER_FORMATS
_SUFFIXES = {
    **dict.fromkeys((".h5", ".hdf5", ".keras"), _KERAS),
    **dict.fromkeys((".pt", ".pth", ".pt2", ".ckpt", ".safetensors"), _PYTORCH),
    ".tflite": _TFLITE,
    ".pb": _TENSORFLOW,
}


def suffix_of(path: Path) -> str:
    """A TFLite file is known by its first bytes, since it is also saved as .lite, .tfl and .bin."""
    if path.suffix.lower() not in plugins.offers("hptq_frontends") and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            if _recognise(path, file.read(64)) == _TFLITE:
                return ".tflite"
    return path.suffix.lower()


def load(path: Path) -> onnx.ModelProto:
    """The model in a file, with its external data read in."""
    try:
        model = _parse(path)
        check_weight_count(model, str(path))
        for tensor in stored_tensors(model):
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                _read_external(tensor, path)
    except OSError as error:
        problem = error.strerror or error
        raise HptqError(f"{path}: cannot read the model: {problem}. Check the path.") from None
    return model


def _parse(path: Path) -> onnx.ModelProto:
    if path.is_dir():
        if (path / "saved_model.pb").exists():
            raise _other_format(path, _TENSORFLOW)
        raise HptqError(f"{path} is a folder. Give the path of an .onnx file.")
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise HptqError(
            f"{path} has {size:,} bytes, and the limit for a model is {MAX_FILE_BYTES:,}."
            " Use a smaller model."
        )
    with path.open("rb") as file:
        content = file.read(size or MAX_FILE_BYTES)
    if kind := _recognise(path, content[:64]):
        raise _other_format(path, kind)
    model = onnx.ModelProto()
    try:
        model.ParseFromString(content)
    except DecodeError:
        model.Clear()
    if model.graph.output and model.opset_import:
        return model
    if kind := _SUFFIXES.get(path.suffix.lower()):
        raise _other_format(path, kind)
    state = "truncated, damaged, or not an ONNX model" if content else "empty"
    raise HptqError(f"{path} is {state}. Download or export it again.")


def _recognise(path: Path, head: bytes) -> str | None:
    if head.startswith(b"version https://git-lfs"):
        return _LFS
    if head[4:8] == b"TFL3":
        return _TFLITE
    if head.startswith(b"\x89HDF"):
        return _KERAS
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        return _PAGE
    if head.startswith(b"\x80\x02\x8a\x0a"):  # the pickled number that starts an old checkpoint
        return _PYTORCH
    if head.startswith(b"PK"):
        try:
            with zipfile.ZipFile(path) as archive:
                members = {name.rpartition("/")[2] for name in archive.namelist()}
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            return None
        if "data.pkl" in members:
            return _PYTORCH
        return _KERAS if "model.weights.h5" in members else None
    return None


def _other_format(path: Path, kind: str) -> HptqError:
    return HptqError(f"{path} is {kind}; hptq reads ONNX and TFLite. {_OTHER_FORMATS[kind]}.")


def _constants(holder: Holder) -> Iterator[onnx.TensorProto | onnx.SparseTensorProto]:
    if isinstance(holder, onnx.ModelProto):
        for part in (holder.graph, *holder.functions):
            yield from _constants(part)
        return
    attributes = [attribute for node in holder.node for attribute in node.attribute]
    if isinstance(holder, onnx.FunctionProto):
        attributes += holder.attribute_proto
    else:
        yield from (*holder.initializer, *holder.sparse_initializer)
    for attribute in attributes:
        yield from [attribute.t] * attribute.HasField("t")
        yield from [attribute.sparse_tensor] * attribute.HasField("sparse_tensor")
        yield from (*attribute.tensors, *attribute.sparse_tensors)
    for node in holder.node:
        for inner in subgraphs(node):
            yield from _constants(inner)


def stored_tensors(holder: Holder) -> Iterator[onnx.TensorProto]:
    for constant in _constants(holder):
        if isinstance(constant, onnx.SparseTensorProto):
            yield from (constant.values, constant.indices)
        else:
            yield constant


def weight_count(holder: Holder) -> int:
    """A sparse tensor counts in full, or by its indices if a damaged file has more of those."""
    count = 0
    for constant in _constants(holder):
        parts = [constant]
        if isinstance(constant, onnx.SparseTensorProto):
            parts += [constant.values, constant.indices]
        count += max(abs(math.prod(part.dims)) for part in parts)
    return count


def check_weight_count(model: onnx.ModelProto, source: str) -> None:
    count = weight_count(model)
    if count > MAX_WEIGHTS:
        raise HptqError(
            f"{source} has {count:,} weights; the limit is {MAX_WEIGHTS:,}. Use a smaller model."
        )


def _read_external(tensor: onnx.TensorProto, model: Path) -> None:
    facts = {entry.key: entry.value for entry in tensor.external_data}
    location = facts.get("location", "")
    where = f"{model}: the weights {tensor.name!r} are kept in {location!r}"
    path = model.parent / location
    # A download cache links the model and its data into one store, so that folder counts too.
    folders = model.parent.resolve(), model.resolve().parent
    if "\0" in location or not any(path.resolve().is_relative_to(folder) for folder in folders):
        raise HptqError(
            f"{where}, outside the model's folder. Save the model with its data beside it."
        )
    if not path.is_file():
        raise HptqError(f"{where}, which is missing. Copy that file beside the model.")
    try:
        offset = int(facts.get("offset", 0))
        itemsize = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
        length = min(int(facts.get("length", 1 << 62)), math.prod(tensor.dims) * itemsize)
    except (ValueError, KeyError):
        offset = length = -1
    if min(offset, length) < 0 or offset + length > path.stat().st_size:
        raise HptqError(f"{where}, which is truncated or damaged. Download or export it again.")
    with path.open("rb") as file:
        file.seek(offset)
        tensor.raw_data = file.read(length)
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]
