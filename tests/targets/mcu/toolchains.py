"""Builds a model with another compiler, or with other flags, than its target's."""

import re
import shlex
import subprocess
from dataclasses import replace
from pathlib import Path


def output_of(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def clang_for(toolchain):
    """Clang with the same flags, and with the C library's headers that GCC uses."""
    listing = output_of(
        toolchain.cc, *toolchain.flags, "-M", "-xc", "-", input="#include <string.h>"
    )
    headers = Path(re.search(r"\S+/string\.h", listing)[0]).parent
    triple = "riscv32-unknown-elf" if "riscv" in toolchain.cc else "arm-none-eabi"
    flags = [flag for flag in toolchain.flags if not flag.startswith("--specs")]
    return ["clang", f"--target={triple}", "-isystem", str(headers), *flags]


def compiling_with(target, compiler, folder):
    """The target, with the model alone built by this command. Its own compiler still links."""
    script = folder / "cc"
    script.write_text(
        "#!/bin/sh\n"
        f'case " $* " in *" -c "*) exec {shlex.join(compiler)} -c model.c;; esac\n'
        f'exec {target.toolchain.cc} "$@"\n'
    )
    script.chmod(0o755)
    return replace(target, toolchain=replace(target.toolchain, cc=str(script)))
