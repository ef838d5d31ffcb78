"""Writes microkernels as routines of Thumb assembly."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hptq_tvm import ir
from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Value

from ...sizes import ceil_div
from ..microkernels import Channelwise, Dense, Microkernel, PatchLayout, Reads
from .linkage import LINKAGE, Comment, Saving, definition

#: The suffix of a load or a store by the size of its data, and of a load that extends a type.
SIZE_SUFFIXES = {1: "b", 2: "h", 4: ""}
SUFFIXES = {"uint8": "b", "int8": "sb", "uint16": "h", "int16": "sh", "int32": ""}

#: The registers that hold a tile's sums, by channel and then by pixel.
Sums = Sequence[Sequence[str]]

_KEPT = (*(f"r{number}" for number in range(4, 12)), "lr")


def register_list(registers: Sequence[str]) -> str:
    return "{" + ", ".join(registers) + "}"


def peel(steps: int, most: int) -> tuple[int, int, int]:
    """Split `steps` into a head of at least one, and a loop with at most `most` in each trip.

    Return the head, the steps of a trip and the trip count. The head starts the sums.
    """
    if steps <= most + 2:  # A loop would save hardly any code.
        return steps, 0, 0
    unroll = (steps - 1) // ceil_div(steps - 1, most)
    trips = (steps - 1) // unroll
    return steps - trips * unroll, unroll, trips


class Routine:
    """A function in Thumb-2. Call it with instructions to append them."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._labels = 0
        self._frame = 0

    def __call__(self, *instructions: str) -> None:
        self.lines.append("; ".join(instructions))

    def comment(self, text: str) -> None:
        self.lines.append(Comment(text))

    def slot(self, size: int = 4) -> int:
        """The offset from `sp` of new room on the stack."""
        self._frame += size
        return self._frame - size

    def label(self) -> str:
        """Mark this place, and return the name by which later code branches back to it."""
        self._labels += 1
        self(f"{self._labels}:")
        return f"{self._labels}b"

    def add(self, target: str, source: str, amount: int) -> None:
        if amount == 0 and target != source:
            self(f"mov {target}, {source}")
        verb, rest = ("add", amount) if amount > 0 else ("sub", -amount)
        # ADDW takes the low 12 bits, and ADD takes any 8 adjacent bits.
        for mask in (0xFFF, 0xFF000, 0xFF00000, 0x70000000):
            if part := rest & mask:
                self(f"{verb}{'w' if mask == 0xFFF else ''} {target}, {source}, #{part}")
                source = target

    def set(self, target: str, value: int) -> None:
        self(f"movw {target}, #{value & 0xFFFF}")
        if upper := value >> 16 & 0xFFFF:
            self(f"movt {target}, #{upper}")

    def shift(self, target: str, left: int) -> None:
        """Shift a register left, or right if `left` is negative."""
        if left:
            self(f"{'lsl' if left > 0 else 'asr'} {target}, {target}, #{abs(left)}")

    def load_many(self, registers: Sequence[str], pointer: str) -> None:
        """Load rising registers, and move the pointer past their words."""
        if len(registers) == 1:
            self(f"ldr {registers[0]}, [{pointer}], #4")
        else:
            self(f"ldm {pointer}!, {register_list(registers)}")

    def _savings(self) -> list[Saving]:
        return [Saving("push {r4-r11, lr}", "pop {r4-r11, pc}", _KEPT)]

    def microkernel(
        self, name: str, purpose: str, parameters: Sequence[str], staging: PatchLayout | None = None
    ) -> Microkernel:
        """Make the lines a function that C can call. Layers with the same code share it."""
        savings = self._savings()
        if frame := self._frame:
            savings.append(Saving(f"sub sp, #{frame}", f"add sp, #{frame}", room=frame))
        content = definition(name, purpose, parameters, savings, self.lines)
        name = f"{name}_{hashlib.sha256(content.encode()).hexdigest()[:8]}"

        def run(*arguments: Value) -> None:
            tir.do(tir.call("void", name, *arguments))

        routines = {name: definition(name, purpose, parameters, savings, self.lines)}
        return Microkernel(run, (LINKAGE,), staging, routines)


def dense_signature(layer: Dense, pixels: int) -> tuple[str, list[str]]:
    """Return the comment and the parameters of a dense microkernel's C function."""
    purpose = f"{pixels} x {layer.channels} sums of {layer.depth} products"
    return purpose, ["x", "records", "output", *["residual"] * layer.has_residual]


def channelwise_signature(layer: Channelwise, reads: Reads) -> tuple[str, list[str]]:
    taps, is_binary = reads.trips * len(reads.taps), isinstance(layer.node, ir.IntBinary)
    purpose = f"The {layer.node.op} of {taps} taps in {layer.channels} channels"
    return purpose, ["x", "records", "output", "count", *["second"] * is_binary]


class BaseRegister:
    """Addresses are offsets from a base, which moves only when one is out of encodable range."""

    def __init__(self, asm: Routine, register: str) -> None:
        self._asm, self.register = asm, register
        self._position = 0

    def at(self, offset: int, low: int = 0, high: int = 4095, scale: int = 1) -> str:
        """The operand for an instruction that can encode `range(low, high + 1, scale)`."""
        distance = offset - self._position
        if not low <= distance <= high or distance % scale:
            self.seek(offset - low)
        return f"[{self.register}, #{offset - self._position}]"

    def move_to(self, offset: int, low: int, high: int, scale: int) -> str:
        """Like `at`, but the instruction also leaves the register at `offset`."""
        operand = self.at(offset, low, high, scale)
        moves, self._position = offset != self._position, offset
        return operand + "!" * moves

    def seek(self, offset: int) -> None:
        self._asm.add(self.register, self.register, offset - self._position)
        self._position = offset

    def rebase(self, offset: int) -> None:
        """Count from `offset` from now on. This emits nothing."""
        self._position -= offset

    def advance(self, offset: int) -> None:
        """Move to `offset`, and count from there."""
        self.seek(offset)
        self.rebase(offset)


@contextmanager
def counted(asm: Routine, register: str, trips: int) -> Iterator[None]:
    """Repeat the body. Counting in `lr` makes it a low-overhead loop, which needs Armv8.1-M."""
    if trips == 1:
        yield
        return
    asm.set(register, trips)
    top = asm.label()
    yield
    if register == "lr":
        asm(f"le lr, {top}")
    else:
        asm(f"subs {register}, #1")
        asm(f"bne {top}")
