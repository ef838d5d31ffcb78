"""Writes a package."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from .. import ir
from ..backend import Program
from ..errors import HptqError
from ..target import Target
from . import manifest as manifests
from .destination import check_destination, staging
from .manifest import Manifest
from .objects import compile_program
from .package import Package
from .project import project_files


class FlashExceeded(HptqError):
    """The code and the constants do not fit the target. Both figures are in bytes."""

    def __init__(self, message: str, needed: int, allowed: int) -> None:
        super().__init__(message)
        self.needed, self.allowed = needed, allowed


def write(
    program: Program,
    destination: str | os.PathLike[str],
    extra_files: Callable[[ir.Graph, Manifest], Mapping[str, str]] | None = None,
) -> Package:
    """Compile and measure a program, and make the folder its package. A failure changes nothing.

    `extra_files` gives the names and texts of more files, from the manifest without its hashes.
    """
    check_destination(destination)
    name, compiled = program.name, compile_program(program)
    manifest = manifests.describe(program, compiled.sizes)
    _check_flash(manifest, program.target)
    texts = {f"{name}.h": program.header, f"{name}.c": program.source, **project_files(program)}
    texts |= extra_files(program.graph, manifest) if extra_files else {}
    with staging(destination) as folder:
        for file, text in texts.items():
            (folder / file).write_bytes(text.encode(errors="replace"))
        if compiled.library:
            (folder / f"lib{name}.a").write_bytes(compiled.library)
        ir.save(program.graph, folder / f"{name}.ir")
        manifest = manifests.write_with_hashes(manifest, folder)
    return Package(Path(destination), manifest, program.graph, program.target, compiled.object_file)


def _check_flash(manifest: Manifest, target: Target) -> None:
    needed = manifest["sizes"]["flash_bytes"]
    if target.flash is None or needed <= target.flash:
        return
    largest = sorted(manifest["layers"], key=lambda layer: -layer["flash_bytes"])[:3]
    layers = ", ".join(f"{layer['name']!r} ({layer['flash_bytes']:,} bytes)" for layer in largest)
    message = (
        f"The model needs {needed:,} bytes of flash, {needed - target.flash:,} more than the"
        f" {target.flash:,} allowed on target {target.name!r}. The largest layers are {layers}."
        " Use fewer or narrower weights, or allow more flash."
    )
    raise FlashExceeded(message, needed, target.flash)
