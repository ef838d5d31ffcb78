"""manifest.json: what a package holds, and the hashes that tell whether it is whole."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import ir
from ..backend import Program
from ..errors import HptqError
from .elf import ObjectSizes

FILE, FORMAT, VERSION = "manifest.json", "hptq-package", 1
_MOST_BYTES = 256 << 20  # bounds the memory that a foreign or damaged manifest.json can take

Manifest = dict[str, Any]


def describe(
    program: Program, sizes: ObjectSizes | None, layout: str, classes: Sequence[str]
) -> Manifest:
    """Make a program's manifest, without the hashes that `write_with_hashes` adds."""
    graph = program.graph
    constants = sum(layer.constant_bytes for layer in program.layers)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "name": program.name,
        "layout": layout,
        "classes": classes,
        "inputs": [_port(program, port) for port in graph.plain_inputs],
        "outputs": [_port(program, port) for port in graph.plain_outputs],
        "pictures": asdict(graph.pictures) if graph.pictures else None,
        "sound": asdict(graph.sound) if graph.sound else None,
        "target": asdict(program.target),
        "pipeline": ",".join(step.text for step in graph.history),
        "sizes": {
            "flash_bytes": sizes.flash if sizes else constants,
            "flash_measured": sizes is not None,
            "constant_bytes": constants,
            "ram_bytes": program.arena_bytes
            + program.state_bytes
            + (sizes.static_ram if sizes else 0),
            "arena_bytes": program.arena_bytes,
            "state_bytes": program.state_bytes,
            "thread_bytes": program.thread_bytes,
        },
        "layers": list(_layers(program, sizes or ObjectSizes())),
    }
    return json.loads(json.dumps(manifest))  # as a reader will see it


def _port(program: Program, port: ir.Port) -> dict[str, Any]:
    tensor = program.graph[port.tensor]
    return {
        "name": port.name,
        "shape": port.shape,
        "type": tensor.grid.dtype,
        "axes": port.axes or tuple(range(len(port.shape))),
        "stored_shape": tensor.shape,
        "exponent": tensor.grid.exponent,
        "scale": [1.0] if port.scale is None else port.scale.ravel().tolist(),
        "offset": [0.0] if port.offset is None else port.offset.ravel().tolist(),
        "codes": asdict(port.codes) if port.codes else None,
        "arena_offset": program.offsets[port.tensor],
        "bytes": tensor.nbytes,
    }


def _layers(program: Program, sizes: ObjectSizes) -> Iterator[dict[str, Any]]:
    """Describe each layer. Code or constants that layers share count for the first of them."""
    graph, code = program.graph, dict(sizes.functions)
    for node, facts in zip(graph.nodes, program.layers, strict=True):
        yield {
            "name": node.name,
            "op": node.op,
            "kernel": facts.kernel,
            "output": node.output,
            "shape": graph[node.output].shape,
            "type": graph[node.output].grid.dtype,
            "macs": graph.macs(node),
            "flash_bytes": facts.constant_bytes + code.pop(facts.function, 0),
            "arena_bytes": facts.arena_bytes,
            "streamed": facts.streamed,
        }


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def files_in(folder: Path) -> list[str]:
    """The paths of the files at any depth, from the folder."""
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def _own_hash(manifest: Mapping[str, Any]) -> str:
    rest = {key: value for key, value in manifest.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def write_with_hashes(manifest: Manifest, folder: Path) -> Manifest:
    """Write the manifest, with the hashes of the folder's files and of itself."""
    manifest = {**manifest, "files": {name: file_hash(folder / name) for name in files_in(folder)}}
    manifest["sha256"] = _own_hash(manifest)
    (folder / FILE).write_bytes(json.dumps(manifest, indent=1).encode() + b"\n")
    return manifest


def damaged(path: Path, what: str) -> HptqError:
    return HptqError(f"{path}: damaged package: {what}. Compile it again, or restore it.")


def is_package(folder: Path) -> bool:
    """Whether hptq wrote the folder, even if its manifest has been cut short since."""
    try:
        with (folder / FILE).open("rb") as file:
            return f'"{FORMAT}"'.encode() in file.read(_MOST_BYTES)
    except OSError:
        return False


def read(folder: Path) -> Manifest:
    """Read a manifest, and check that its version is known and that it has not been edited."""
    path = folder / FILE
    if not path.is_file():
        what = f"it has no {FILE}" if folder.is_dir() else "there is no such folder"
        raise HptqError(
            f"{folder}: not a package: {what}. Give a folder that `hptq compile` wrote."
        )
    try:
        with path.open("rb") as file:
            manifest = json.loads(file.read(_MOST_BYTES))
    except OSError as error:
        raise HptqError(f"{path}: cannot read it: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise damaged(folder, f"{FILE} is not JSON ({error})") from error
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise HptqError(
            f"{folder}: not a package, or a damaged one: its {FILE} is not hptq's."
            " Give a folder that `hptq compile` wrote."
        )
    if isinstance(version := manifest.get("version"), int) and version > VERSION:
        raise HptqError(
            f"{folder}: a package of version {version}, newer than the version {VERSION} that this"
            " hptq reads. Upgrade hptq."
        )
    if manifest.get("sha256") != _own_hash(manifest):
        raise damaged(folder, f"{FILE} has been edited")
    return manifest
