"""Armv6-M's loads and constants, and its epilogue. Both use r0 and r2 to r5 freely."""

from hptq_tvm.ir import Array

from ...sizes import bytes_of, ceil_div
from ..epilogue import FusedEpilogue
from ..records import Fields
from .assembly import SIZE_SUFFIXES, BaseRegister, Routine, Sums
from .linkage import Saving

_LOW = tuple(f"r{number}" for number in range(8))


class Thumb1Routine(Routine):
    def add(self, target: str, source: str, amount: int) -> None:
        """Add in place. An amount too large for four ADDS goes through `lr`, which is free."""
        assert target == source
        verb, rest = ("adds", amount) if amount > 0 else ("subs", -amount)
        if rest > 4 * 255:
            self(f"mov lr, {target}")
            self.set(target, rest)
            if amount < 0:
                self(f"rsbs {target}, {target}, #0")
            self(f"add {target}, lr")
            return
        while rest:
            self(f"{verb} {target}, #{min(rest, 255)}")
            rest -= min(rest, 255)

    def set(self, target: str, value: int) -> None:
        first, *others = value.to_bytes(max(1, ceil_div(value.bit_length(), 8)), "big")
        self(f"movs {target}, #{first}")
        for byte in others:
            self(f"lsls {target}, {target}, #8", *[f"adds {target}, #{byte}"] * bool(byte))

    def repeat_unless_equal(self, top: str, *, far: bool = False) -> None:
        """A conditional branch spans only 256 bytes and `b` 2 KiB, so a `far` loop uses `bl`."""
        self("beq 0f", f"{'bl' if far else 'b'} {top}", "0:")

    def _savings(self) -> list[Saving]:
        """The high registers can be pushed only through low ones."""
        low, high = _LOW[4:], ("r8", "r9", "r10", "r11")
        down = (f"mov {a}, {b}" for a, b in zip(low, high, strict=True))
        up = (f"mov {b}, {a}" for a, b in zip(low, high, strict=True))
        return [
            Saving("push {r4-r7, lr}", "pop {r4-r7, pc}", (*low, "lr")),
            Saving("; ".join([*down, "push {r4-r7}"]), "; ".join(["pop {r4-r7}", *up]), high),
        ]


def _operand(pointer: BaseRegister, offset: int, dtype: str) -> str:
    return pointer.at(offset, 0, 31 * bytes_of(dtype), bytes_of(dtype))


def load(asm: Routine, target: str, pointer: BaseRegister, offset: int, dtype: str) -> None:
    kind = SIZE_SUFFIXES[bytes_of(dtype)]
    asm(f"ldr{kind} {target}, {_operand(pointer, offset, dtype)}")
    if dtype in ("int8", "int16"):
        asm(f"sxt{kind} {target}, {target}")


class Thumb1Epilogue:
    """Its methods take a `record` that counts from the fields.

    The pointers to the residual and to the output are each in a `slot` of the stack, and the
    method that uses one moves it on to the next channels.
    """

    def __init__(self, fused: FusedEpilogue, bias: Array, tile: int) -> None:
        self._fused, self.fields = fused, Fields(fused.arrays(bias), len(bias), tile)

    def add_residual(
        self, asm: Routine, record: BaseRegister, sums: Sums, slot: int, stride: int
    ) -> None:
        residual, dtype = BaseRegister(asm, "r0"), self._fused.residual_dtype
        asm.comment("Add the residual.")
        asm(f"ldr r0, [sp, #{slot}]")
        for channel, totals in enumerate(sums):
            self._fetch(asm, "r2", record, "lift", channel)
            for pixel, total in enumerate(totals):
                load(asm, "r3", residual, pixel * stride + channel * bytes_of(dtype), dtype)
                asm("lsls r3, r2", f"add {total}, r3")
        _move_on(asm, slot, len(sums) * bytes_of(dtype))

    def store(self, asm: Routine, record: BaseRegister, sums: Sums, slot: int, stride: int) -> None:
        """Requantize and store the sums, and move `record` on to the next record."""
        fused, output = self._fused, BaseRegister(asm, "r0")
        size, shifts = bytes_of(fused.dtype), "shift" in self.fields.names
        asm.comment("Add the bias, shift, clamp and store.")
        asm(f"ldr r0, [sp, #{slot}]")
        for channel, totals in enumerate(sums):
            self._fetch(asm, "r2", record, "bias", channel)
            if shifts:
                self._fetch(asm, "r3", record, "shift", channel)
            for pixel, total in enumerate(totals):
                asm(f"adds r4, {total}, r2" if total in _LOW else f"mov r4, {total}; adds r4, r2")
                if fused.left:
                    asm(f"lsls r4, r4, #{fused.left}")
                if shifts:
                    asm("asrs r4, r3")
                for name in fused.clamps:
                    self._fetch(asm, "r5", record, name, channel)
                    asm("cmp r4, r5", f"{'bge' if name == 'low' else 'ble'} 0f", "mov r4, r5", "0:")
                if fused.saturates:
                    _saturate(asm, fused.dtype)
                place = _operand(output, pixel * stride + channel * size, fused.dtype)
                asm(f"str{SIZE_SUFFIXES[size]} r4, {place}")
        _move_on(asm, slot, len(sums) * size)
        record.advance(self.fields.size)

    def _fetch(self, asm: Routine, to: str, record: BaseRegister, name: str, channel: int) -> None:
        offset, dtype = self.fields.place(name, channel)
        # Shift counts are never negative, and so need no extension.
        load(asm, to, record, offset, "uint8" if name in ("shift", "lift") else dtype)


def _move_on(asm: Routine, slot: int, amount: int) -> None:
    asm(f"ldr r0, [sp, #{slot}]", f"adds r0, #{amount}", f"str r0, [sp, #{slot}]")


def _saturate(asm: Routine, dtype: str) -> None:
    """Saturate r4, with a branch: Armv6-M has no instruction for it."""
    if dtype == "uint8":
        asm("lsrs r5, r4, #8", "beq 0f", "mvns r4, r4", "asrs r4, r4, #31", "0:")
        return
    asm(f"sxt{SIZE_SUFFIXES[bytes_of(dtype)]} r5, r4", "cmp r4, r5", "beq 0f", "asrs r4, r4, #31")
    asm.set("r5", (1 << (8 * bytes_of(dtype) - 1)) - 1)
    asm("eors r4, r5", "0:")
