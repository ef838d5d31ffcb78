"""The language of kernel bodies. Each call adds TIR to the function that is being traced.

    def body(operands: Operands) -> None:
        x, y = operands.inputs[0], operands.output
        with tir.loop(operands.begin, operands.end, name="row") as row:
            source = tir.cursor("source", x + row * width)
            total = tir.register("total", 0)
            with tir.loop(width):
                total.value += source[0]
                source.advance(1)
            y[row] = tir.clamp(total.value >> 4, 0, 255)

Python's loops unroll, and `tir.loop` stays a loop. Values are TVM expressions with the usual
operators; `//` and `%` round down. A type is a string such as `"int32"` or `"uint8x16"`.
An expression is evaluated where it is *used*, and each time: `let` fixes its value.
TVM is loaded only when a kernel is traced.
"""

from .epilogue import ChannelValues, Finisher, Lift, look_up, narrowest
from .function import call_body, packed_function, trace
from .memory import Cursor, Pointer, Register, array, copy, cursor, fill, let, register, until
from .statements import comment, do, loop, otherwise, repeat, when, while_
from .values import (
    Value,
    all_of,
    any_of,
    bit_length,
    broadcast,
    call,
    cast,
    clamp,
    concatenate,
    const,
    divide,
    dtype_of,
    intrinsic,
    lanes_of,
    maximum,
    minimum,
    reinterpret,
    select,
    shuffle,
    vector,
)

__all__ = [
    "ChannelValues", "Cursor", "Finisher", "Lift", "Pointer", "Register", "Value", "all_of",
    "any_of", "array", "bit_length", "broadcast", "call", "cast", "clamp", "comment", "concatenate",
    "const", "copy", "cursor", "divide", "do", "dtype_of", "fill", "intrinsic", "lanes_of", "let",
    "look_up", "loop", "maximum", "minimum", "narrowest", "otherwise", "register", "reinterpret",
    "repeat", "select", "shuffle", "trace", "until", "vector", "when", "while_",
]  # fmt: skip
