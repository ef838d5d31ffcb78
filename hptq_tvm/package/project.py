"""The files that make a package a C project, or a library of some ecosystem."""

import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from importlib.resources.abc import Traversable

from ..backend import Program
from ..errors import HptqError, suggestion
from ..target import LINUX, Target, missing_features
from .serial_line import CHUNK, PROTOCOL
from .values import class_names, conversions

#: For each format, the folders of templates that it is made from.
FORMATS = {
    "plain": ("plain",),
    "arduino": ("arduino", "sketch"),
    "zephyr": ("zephyr",),
    "esp-idf": ("esp-idf",),
    "platformio": ("platformio", "sketch"),
    "cmsis-pack": ("cmsis-pack",),
}
_TEMPLATES = files(__package__) / "templates"
_LONGEST_GROUP = 32  # of a component in a CMSIS-Pack


def check_format(form: str, target: Target) -> None:
    """Refuse a package that could not be made."""
    if form not in FORMATS:
        raise HptqError(f"There is no package format {form!r}. {suggestion(form, FORMATS)}")
    if target.toolchain.cc == "cc" and missing_features(target) == [LINUX]:
        raise HptqError(
            f"Target {target.name!r} gives a library for Linux, which this computer's own compiler"
            " cannot make. Use the target host, or name a cross compiler in a descriptor."
        )
    if form != "plain" and target.llvm:
        raise HptqError(
            f"The format {form!r} holds C source, and target {target.name!r} gives a compiled"
            " library. Give your part or its core with --target, such as rp2040, cortex-m4 or c."
        )


def source_folder(form: str) -> str:
    """What comes before the name of a header or of the source, in a package of this format."""
    return "" if form == "plain" else "src/"


def project_files(program: Program, form: str, classes: Sequence[str]) -> dict[str, str]:
    """The text of each file, by its path in the package."""
    name, fields = program.name, _fields(program, classes)
    sources = {f"{name}.h": program.header, f"{name}.c": program.source}
    sources |= _filled(_TEMPLATES / "common", fields)
    texts = {source_folder(form) + path: text for path, text in sources.items()}
    for folder in FORMATS[form]:
        texts |= _filled(_TEMPLATES / folder, fields)
    return texts


def _filled(folder: Traversable, fields: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """In a template's path, NAME stands for the model's name."""
    for entry in folder.iterdir():
        path = entry.name.replace("NAME", fields["name"])
        if entry.is_dir():
            yield from ((f"{path}/{inner}", text) for inner, text in _filled(entry, fields))
        else:
            yield path, _text(entry, fields)


def _text(template: Traversable, fields: Mapping[str, str]) -> str:
    return re.sub(r"@(\w+)@", lambda found: fields[found[1]], template.read_text("utf-8"))


def _fields(program: Program, classes: Sequence[str]) -> dict[str, str]:
    name, upper, target = program.name, program.name.upper(), program.target
    library = _TEMPLATES / ("prebuilt.cmake" if target.llvm else "from_source.cmake")
    # These characters need no escape in any of the formats.
    target_name = re.sub(r"[^\w .+-]", "_", target.name[:40], flags=re.ASCII)
    counts = {"INPUT": len(program.graph.plain_inputs), "OUTPUT": len(program.graph.plain_outputs)}
    ports = (f"{upper}_{role}{n}" for role, count in counts.items() for n in range(count))
    return _calls(program) | {
        "name": name,
        "NAME": upper,
        "hash": program.model_hash,
        "description": f"The model {name} as integer-only C for {target_name}.",
        "group": f"{name[: _LONGEST_GROUP - len(' model')]} model",
        "command": " ".join(" ".join([target.toolchain.cc, *target.toolchain.flags]).split()),
        "library": _text(library, {"name": name}),
        # Zephyr leaves Arm's vector unit off, and builds without it, unless the FPU is on.
        "selections": "\n\tselect FPU" * ("<arm_mve.h>" in program.source),
        "ports": "".join(f"    {{{port}_ARENA_OFFSET, {port}_BYTES}},\n" for port in ports),
        "chunk": str(CHUNK),
        "protocol": str(PROTOCOL),
        "conversions": conversions(name, program.graph),
        "classes": class_names(name, classes),
    }


def _calls(program: Program) -> dict[str, str]:
    """The pieces of C in which an example with state differs from one without."""
    name, upper = program.name, program.name.upper()
    memory, calls = [f"{upper}_DEFINE_ARENA(arena);"], [f"{name}_run(arena);"]
    state, self_test = "NULL", f"{name}_self_test(arena)"
    if program.graph.streams:
        memory.append(f"{upper}_DEFINE_STATE(state);")
        calls = [f"{name}_reset(state); /* Once for each stream. */", f"{name}_step(arena, state);"]
        state, self_test = "state", f"{name}_self_test_in(arena, state)"
    zeros = (
        f"memset({name}_input{number}(arena), 0, {upper}_INPUT{number}_BYTES);"
        for number in range(len(program.graph.plain_inputs))
    )
    inference = "\n".join(f"  {line}" for line in (*zeros, *calls))
    return {
        "memory": "\n".join(memory),
        "inference": inference,
        "state": state,
        "self_test": self_test,
    }
