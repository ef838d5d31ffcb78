"""What can be watched while a pipeline runs."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .. import ir
from .text import find_pass

if TYPE_CHECKING:
    from tvm.ir import IRModule


def _to_standard_error(text: str) -> None:
    sys.stderr.write(text)


@dataclass(frozen=True)
class Instruments:
    """The passes, by name, around which to print the IR, and whether to print their times."""

    print_ir_before: tuple[str, ...] = ()
    print_ir_after: tuple[str, ...] = ()
    print_ir_after_all: bool = False
    print_pass_times: bool = False
    write: Callable[[str], object] = _to_standard_error

    def __post_init__(self) -> None:
        for name in (*self.print_ir_before, *self.print_ir_after):
            find_pass(name)


class Watcher:
    """Follows the passes of one `Sequential`, and not the TVM passes that those run in turn."""

    def __init__(self, instruments: Instruments) -> None:
        self.instruments = instruments
        self.seconds: list[tuple[str, float]] = []
        #: The module that the running pass was given.
        self.before: IRModule | None = None
        self._depth, self._start = 0, 0.0

    def run_before_pass(self, module: IRModule, info: Any) -> None:
        self._depth += 1
        if self._depth == 2:
            self.before = module
            if info.name in self.instruments.print_ir_before:
                self._print(f"before {info.name}", module)
            self._start = time.perf_counter()

    def run_after_pass(self, module: IRModule, info: Any) -> None:
        if self._depth == 2:
            self.seconds.append((str(info.name), time.perf_counter() - self._start))
            if self.instruments.print_ir_after_all or info.name in self.instruments.print_ir_after:
                self._print(f"after {info.name}", module)
        self._depth -= 1

    def _print(self, when: str, module: IRModule) -> None:
        self.instruments.write(f"// ----- IR {when} -----\n{ir.to_text(ir.from_module(module))}")

    def print_times(self) -> None:
        if self.instruments.print_pass_times and self.seconds:
            total = sum(seconds for _, seconds in self.seconds)
            rows = [*self.seconds, ("total", total)]
            lines = [f"{s:8.3f} s {s / total:6.1%}  {name}\n" for name, s in rows]
            self.instruments.write("".join(["// ----- Pass times -----\n", *lines]))
