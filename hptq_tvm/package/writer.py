"""Compiles a program, and writes it as a package."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template

from .. import ir
from ..backend import Program
from ..errors import HptqError, warn
from ..target import Target, is_aarch64
from . import manifest as manifests
from .destination import check_destination, staging
from .elf import ObjectSizes, is_elf
from .manifest import Manifest
from .package import Package
from .project import check_format, project_files
from .tools import MissingProgram, Tools, workspace

_CONSTANTS = Template("""\
	.section $section,"a"
	.balign $alignment
	.globl $symbol
	.hidden $symbol
	.type $symbol, %object
$symbol:
	.incbin "constants.bin"
	.size $symbol, . - $symbol
	.section .note.GNU-stack,"",%progbits
""")

#: TVM adds debugging data, and conversions of float16 that no kernel calls.
_UNUSED = ("--strip-debug", "--remove-section=*.text.tvm.fp16.conv")


class FlashExceeded(HptqError):
    """The code and the constants do not fit the target. Both figures are in bytes."""

    def __init__(self, message: str, needed: int, allowed: int) -> None:
        super().__init__(message)
        self.needed, self.allowed = needed, allowed


def write(
    program: Program,
    destination: str | os.PathLike[str],
    extra_files: Callable[[ir.Graph, Manifest], Mapping[str, str]] | None = None,
    form: str = "plain",
    classes: Sequence[str] = (),
) -> Package:
    """Compile and measure a program, and make the folder its package. A failure changes nothing.

    `extra_files` gives the names and texts of more files, from the manifest without its hashes.
    """
    check_destination(destination)
    check_format(form, program.target)
    name, compiled = program.name, compile_program(program)
    manifest = manifests.describe(program, compiled.sizes, form, classes)
    _check_flash(manifest, program.target)
    texts = project_files(program, form, classes)
    texts |= extra_files(program.graph, manifest) if extra_files else {}
    with staging(destination) as folder:
        for file, text in texts.items():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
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


@dataclass(frozen=True)
class CompiledProgram:
    #: None where nothing could be measured.
    sizes: ObjectSizes | None
    #: A C target has an object file, which saves `run` from compiling the source again.
    object_file: bytes | None = None
    #: An LLVM target has a static library.
    library: bytes | None = None


def compile_program(program: Program) -> CompiledProgram:
    with workspace() as folder:
        try:
            tools = Tools(program.target, folder)
        except MissingProgram as error:
            if program.target.llvm:
                raise
            message = f"The flash size counts the constants alone, and not the code. {error}"
            warn(message)
            return CompiledProgram(None)
        (folder / f"{program.name}.h").write_text(program.header, "utf-8")
        (folder / f"{program.name}.c").write_text(program.source, "utf-8")
        # Link-time optimization leaves no code to measure, and debugging data names the folder.
        command = ["-c", f"{program.name}.c", "-fno-lto", "-g0"]
        if llvm := program.target.llvm:
            # A section for each function lets the linker drop the self-test.
            flags = ["-fPIC", "-ffunction-sections", *["-ffixed-x18"] * is_aarch64(llvm)]
            tools.cc(*command, *flags)
            return _library(program, tools)
        tools.cc(*command, "-DHPTQ_NO_SELF_TEST")
        data = (folder / f"{program.name}.o").read_bytes()
        return CompiledProgram(_measured([data]), object_file=data)


def _library(program: Program, tools: Tools) -> CompiledProgram:
    name, sections = program.name, program.target.sections
    members = [f"{name}.o", f"{name}_constants.o"]
    (tools.folder / "constants.bin").write_bytes(program.constants)
    assembly = _CONSTANTS.substitute(
        section=sections.constants or ".rodata",
        alignment=max(program.target.alignment, 8),  # enough for a 64-bit constant
        symbol=f"{name}_constants",
    )
    (tools.folder / "constants.s").write_text(assembly, "utf-8")
    tools.cc("-c", "constants.s", "-o", members[-1], "-g0")
    moved = [f"--rename-section=.text={sections.code}"] if sections.code else []
    for number, data in enumerate(program.objects):
        members.append(f"{name}_kernels{number}.o")
        (tools.folder / members[-1]).write_bytes(data)
        tools.binutil("objcopy", *_UNUSED, *moved, members[-1])
    tools.binutil("ar", "rcsD", "library.a", *members)
    sizes = _measured([(tools.folder / member).read_bytes() for member in members])
    return CompiledProgram(sizes, library=(tools.folder / "library.a").read_bytes())


def _measured(objects: list[bytes]) -> ObjectSizes | None:
    if not all(map(is_elf, objects)):
        message = "The flash size counts the constants alone: the compiler does not write ELF."
        warn(message)
        return None
    sizes = ObjectSizes()
    for data in objects:
        sizes.add(data)
    return sizes
