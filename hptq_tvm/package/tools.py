"""Runs a target's compiler and the programs that go with it."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..errors import HptqError
from ..target import Target

_MOST_QUOTED_LINES = 12  # an error and its context, without the errors that follow from it


class CannotRun(HptqError):
    """This machine cannot run a target's code. The message says what would let it."""


class MissingProgram(CannotRun):
    """A program that a target needs is not installed. The message says how to install it."""


def require(program: str, packages: Sequence[str], target: Target) -> None:
    if shutil.which(program):
        return
    advice = "Install it, or add its folder to PATH."
    if packages and sys.platform == "linux":
        advice = f"On Debian or Ubuntu: sudo apt-get install {' '.join(packages)}"
    raise MissingProgram(f"Target {target.name!r} needs {program}, which is not found. {advice}")


def compiler_of(target: Target) -> str:
    """Its path. Windows has no `cc`, even where it has a compiler."""
    wanted = target.toolchain.cc
    names = (wanted, "gcc", "clang") if wanted == "cc" else (wanted,)
    found = next(filter(None, map(shutil.which, names)), wanted)
    require(found, target.toolchain.packages, target)
    return str(Path(found).absolute())


@contextmanager
def workspace() -> Iterator[Path]:
    """A temporary folder to build and run in."""
    try:
        with tempfile.TemporaryDirectory(prefix="hptq-") as folder:
            yield Path(folder)
    except OSError as error:
        raise HptqError(
            f"Cannot work in a temporary folder: {error}. Set TMPDIR to a folder with room, in"
            " which programs may run."
        ) from error


def excerpt(output: str) -> str:
    """The start of a program's messages, from its first error on."""
    lines = output.strip().splitlines()
    first = next((i for i, line in enumerate(lines) if "error:" in line), 0)
    start = max(min(first, len(lines) - _MOST_QUOTED_LINES), 0)
    return "".join(f"\n  {line[:300]}" for line in lines[start : start + _MOST_QUOTED_LINES])


class Tools:
    """Runs a target's toolchain in one folder. Relative paths keep its name out of the objects."""

    def __init__(self, target: Target, folder: Path) -> None:
        self._target, self.folder, self._cc = target, folder, compiler_of(target)

    def cc(self, *arguments: str | Path) -> str:
        return self._run(self._cc, "-O2", *self._target.toolchain.flags, *arguments)

    def binutil(self, name: str, *arguments: str | Path) -> None:
        """Run the compiler's own `ar` or `objcopy`."""
        program = self.cc(f"-print-prog-name={name}").strip()
        require(program, self._target.toolchain.packages, self._target)
        self._run(program, *arguments)

    def _run(self, *command: str | Path) -> str:
        name = Path(command[0]).name
        try:
            done = subprocess.run(
                command,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
            )
        except OSError as error:
            raise HptqError(f"Cannot start {name}: {error.strerror}. Install it again.") from error
        if done.returncode:
            packages = " ".join(self._target.toolchain.packages)
            raise HptqError(
                f"{name} failed for target {self._target.name!r}:{excerpt(done.stderr)}\n"
                "Check the descriptor's [toolchain]"
                + (f", and that these are installed: {packages}" if packages else ".")
            )
        return done.stdout
