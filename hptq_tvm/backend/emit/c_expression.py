"""Prints TIR expressions as C99 that has no undefined behaviour and draws no warning."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tvm import tirx
from tvm.ir import Call, PointerType, StringImm, TensorLoad, Var

from ..tir.values import split_type

PRIMARY, UNARY, PRODUCT, SUM, BITS, COMPARISON, AND, OR, CHOICE = range(9, 0, -1)

#: The operator, its level, and the lowest levels that its operands may have without parentheses.
#: Some are higher than C asks, where compilers warn or readers doubt.
_INFIX = {
    "Add": ("+", SUM, SUM, PRODUCT),
    "Sub": ("-", SUM, SUM, PRODUCT),
    "Mul": ("*", PRODUCT, PRODUCT, UNARY),
    "Div": ("/", PRODUCT, PRODUCT, UNARY),
    "Mod": ("%", PRODUCT, PRODUCT, UNARY),
    "LShift": ("<<", BITS, UNARY, UNARY),
    "RShift": (">>", BITS, UNARY, UNARY),
    "BitwiseAnd": ("&", BITS, UNARY, UNARY),
    "BitwiseOr": ("|", BITS, UNARY, UNARY),
    "BitwiseXor": ("^", BITS, UNARY, UNARY),
    "EQ": ("==", COMPARISON, SUM, SUM),
    "NE": ("!=", COMPARISON, SUM, SUM),
    "LT": ("<", COMPARISON, SUM, SUM),
    "LE": ("<=", COMPARISON, SUM, SUM),
    "GT": (">", COMPARISON, SUM, SUM),
    "GE": (">=", COMPARISON, SUM, SUM),
    "And": ("&&", AND, AND, COMPARISON),
    "Or": ("||", OR, COMPARISON, COMPARISON),
}
_NARROW = ("int8", "uint8", "int16", "uint16")
_VECTOR_ACCESS = re.compile(r"hptq_(load|store)_(\w+x\d+)")


class Code(NamedTuple):
    text: str
    level: int = PRIMARY

    def above(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"


@dataclass(frozen=True)
class CName:
    name: str
    read_only: bool = False
    #: A buffer of one element, which is a plain variable in C.
    is_register: bool = False


def c_type(dtype: str) -> str:
    return "int" if dtype == "bool" else f"{dtype}_t"


def _arm(function: str, *dtypes: str) -> str:
    """The name that the Arm headers give a function of 128-bit vectors."""
    elements = (np.dtype(split_type(dtype)[0]) for dtype in dtypes)
    suffixes = (f"{'s' if e.kind == 'i' else 'u'}{8 * e.itemsize}" for e in elements)
    return "_".join([function, *suffixes])


def _converted(code: Code, dtype: str) -> Code:
    return Code(f"({c_type(dtype)}){code.above(UNARY)}", UNARY)


def _literal(value: int, dtype: str = "int32") -> Code:
    if value == -(2**31) and dtype == "int32":
        return Code("INT32_MIN")
    if dtype in ("uint32", "uint64"):
        text = f"{value:#x}u" if value > 255 else f"{value}u"
    else:
        text = str(value)
    return Code(text + ("ll" if dtype.endswith("64") else ""), UNARY if value < 0 else PRIMARY)


class Expressions:
    """`symbols` holds the C name of each variable and buffer that has been declared."""

    def __init__(self) -> None:
        self.symbols: dict[Any, CName] = {}

    def __call__(self, node: Any) -> Code:
        kind = type(node).__name__
        match node:
            case Var():
                return Code(self.symbols[node].name)
            case tirx.IntImm():
                return _literal(int(node.value), str(node.ty.dtype))
            case StringImm():
                return Code(str(node.value))
            case TensorLoad():
                return Code(self.element(node.source, node.indices[0]))
            case Call():
                return self._call(node)
            case tirx.Cast():
                return self._cast(node.value, str(node.ty.dtype))
            case tirx.Broadcast():
                return self._apply(_arm("vdupq_n", str(node.ty.dtype)), node.value)
            case tirx.Select():
                parts = (node.condition, node.true_value, node.false_value)
                return Code("{} ? {} : {}".format(*(self(x).above(OR) for x in parts)), CHOICE)
            case tirx.Not():
                return Code(f"!{self(node.a).above(PRIMARY)}", COMPARISON)
            case tirx.BitwiseNot():
                return self._wrapped(Code(f"~{self(node.a).above(UNARY)}", UNARY), node)
            case tirx.Min() | tirx.Max():
                return self._extreme(kind.lower(), node)
            case tirx.FloorDiv() | tirx.FloorMod():
                return self._floor(node)
            case _ if kind in _INFIX:
                return self._wrapped(self._infix(kind, node), node)
        raise TypeError(f"{kind} has no form in C: {node}")

    def element(self, buffer: Any, index: Any) -> str:
        symbol = self.symbols[buffer]
        return symbol.name if symbol.is_register else f"{symbol.name}[{self.sum(index).text}]"

    def sum(self, added: Any, subtracted: Any = None) -> Code:
        """An index, with its literals gathered and its equal terms cancelled."""
        terms: dict[Code | None, int] = {}
        self._gather(added, 1, terms)
        if subtracted is not None:
            self._gather(subtracted, -1, terms)
        literal = terms.pop(None, 0)
        parts = [(n, _times(code, abs(n))) for code, n in terms.items() if code and n]
        if literal or not parts:
            parts.append((literal, _literal(abs(literal))))
        (sign, first), rest = parts[0], parts[1:]
        if sign < 0:
            first = Code(f"-{first.above(PRIMARY)}", UNARY)
        texts = (f" {'-' if n < 0 else '+'} {code.above(PRODUCT)}" for n, code in rest)
        return Code(first.above(SUM) + "".join(texts), SUM) if rest else first

    def is_read_only(self, address: Any) -> bool:
        if isinstance(address, tirx.Select):
            return self.is_read_only(address.true_value) or self.is_read_only(address.false_value)
        if isinstance(address, TensorLoad):
            return self.symbols[address.source].read_only
        return self.is_read_only(address.args[0])

    def _gather(self, node: Any, sign: int, terms: dict[Code | None, int]) -> None:
        if isinstance(node, tirx.Add | tirx.Sub):
            self._gather(node.a, sign, terms)
            self._gather(node.b, sign if isinstance(node, tirx.Add) else -sign, terms)
        elif isinstance(node, tirx.IntImm):
            terms[None] = terms.get(None, 0) + sign * int(node.value)
        else:
            code = self(node)
            terms[code] = terms.get(code, 0) + sign

    def _apply(self, function: str, *arguments: Any) -> Code:
        return Code(f"{function}({', '.join(self(x).text for x in arguments)})")

    def _infix(self, kind: str, node: Any) -> Code:
        a, b, dtype = node.a, node.b, str(node.ty.dtype)
        literal = int(b.value) if isinstance(b, tirx.IntImm) else None
        if kind == "LShift" and dtype in ("int8", "int16", "int32"):
            return self._apply("hptq_shl", a, b)
        if kind == "LShift" and dtype == "int64":
            return Code(f"(int64_t)((uint64_t){self(a).above(UNARY)} << {self(b).above(UNARY)})")
        if kind == "Mul" and literal == -1:
            return Code(f"-{self(a).above(PRIMARY)}", UNARY)
        if kind == "Add" and literal is not None and -(2**31) < literal < 0:
            return Code(f"{self(a).above(SUM)} - {-literal}", SUM)
        sign, level, left, right = _INFIX[kind]
        return Code(f"{self(a).above(left)} {sign} {self(b).above(right)}", level)

    def _wrapped(self, code: Code, node: Any) -> Code:
        """C computes in `int` at least, and TIR in the operands' own type."""
        dtype = str(node.ty.dtype)
        return _converted(code, dtype) if dtype in _NARROW else code

    def _cast(self, value: Any, dtype: str) -> Code:
        if split_type(dtype)[1] > 1:
            raise TypeError("C has no cast of vectors: call the instruction set's function")
        promoted = dtype == "int32" and str(value.ty.dtype) in _NARROW
        return self(value) if promoted else _converted(self(value), dtype)

    def _extreme(self, kind: str, node: Any) -> Code:
        dtype = str(node.ty.dtype)
        if split_type(dtype)[1] > 1:
            return self._apply(_arm(f"v{kind}q", dtype), node.a, node.b)
        suffix = "" if dtype in (*_NARROW, "int32") else f"_{dtype}"
        return self._apply(f"hptq_{kind}{suffix}", node.a, node.b)

    def _floor(self, node: Any) -> Code:
        divides = isinstance(node, tirx.FloorDiv)
        divisor = int(node.b.value) if isinstance(node.b, tirx.IntImm) else 0
        if divisor > 0 and divisor.bit_count() == 1:
            return self(node.a >> divisor.bit_length() - 1 if divides else node.a & divisor - 1)
        if str(node.ty.dtype).startswith("u"):
            return self._infix("Div" if divides else "Mod", node)
        return self._apply("hptq_floor_div" if divides else "hptq_floor_mod", node.a, node.b)

    def _call(self, node: Any) -> Code:
        first, *rest = node.args
        match node.op.name:
            case "tirx.address_of":
                name, index = self.symbols[first.source].name, self.sum(first.indices[0]).text
                return Code(name) if index == "0" else Code(f"&{name}[{index}]", UNARY)
            case "tirx.reinterpret":
                return self._reinterpret(first, node.ty)
            case "tirx.call_extern" if access := _VECTOR_ACCESS.fullmatch(str(first.value)):
                return self._access_vector(access[1], access[2], *rest)
            case "tirx.call_extern":
                return self._apply(str(first.value), *rest)
        raise TypeError(f"{node.op.name} has no form in C")

    def _reinterpret(self, value: Any, ty: Any) -> Code:
        if isinstance(ty, PointerType) or isinstance(value.ty, PointerType):
            return self(value)  # the declaration that takes the pointer casts it
        old, new = str(value.ty.dtype), str(ty.dtype)
        if split_type(new)[1] > 1:
            return self._apply(_arm("vreinterpretq", new, old), value)
        return _converted(self(value), new)

    def _access_vector(self, verb: str, dtype: str, address: Any, value: Any = None) -> Code:
        element, pointer = split_type(dtype)[0], self(address)
        if str(address.ty.element_type.dtype) != element:
            qualifier = "const " if verb == "load" else ""
            pointer = Code(f"({qualifier}{element}_t *){pointer.above(UNARY)}")
        if verb == "load":
            return Code(f"{_arm('vld1q', dtype)}({pointer.text})")
        return Code(f"{_arm('vst1q', dtype)}({pointer.text}, {self(value).text})")


def _times(code: Code, count: int) -> Code:
    return code if count == 1 else Code(f"{code.above(PRODUCT)} * {count}", PRODUCT)
