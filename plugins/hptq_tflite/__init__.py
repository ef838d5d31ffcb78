"""Reads TFLite files, by way of ONNX, with LiteRT as their witness."""

from pathlib import Path

from hptq_tvm.frontend import Frontend, Translation
from hptq_tvm.hookspecs import hookimpl

__all__: list[str] = []


def _read(path: Path) -> Translation:
    from .flatbuffer import read_file
    from .translator import translate

    return translate(read_file(path))


@hookimpl(trylast=True)  # A reader of the user's own comes first.
def hptq_frontends() -> dict[str, Frontend]:
    return {".tflite": _read}
