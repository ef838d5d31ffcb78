"""Prints a traced kernel as a C99 function."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tvm import tirx
from tvm.ir import Call, PointerType, StringImm, Var

from ..names import Scope, commented, identifier
from ..tir.statements import COMMENT, COUNT_DOWN, DIFFERS, MOVE
from .c_expression import UNARY, CName, Expressions, c_type
from .c_support import pointee

_WORD = re.compile(r"[A-Za-z_]\w*")
_FOREIGN_CALL = re.compile(r"\b(?!hptq_)\w+\(")


@dataclass(frozen=True)
class CFunction:
    #: The type and the name of each parameter that the body uses, by its position in the TIR.
    parameters: dict[int, tuple[str, str]]
    body: str


@dataclass(frozen=True)
class _Line:
    """A statement, perhaps of many lines."""

    text: str
    #: The variable that it declares, and what is left of it if nothing uses that.
    declares: str = ""
    unused: str = ""


def print_function(function: tirx.PrimFunc, writable: Collection[str]) -> CFunction:
    """`writable` names the pointer parameters that are not `const`."""
    printer, scope, declarations = _Printer(), Scope(), []
    for parameter in function.params:
        symbol = printer.declare(parameter, scope, read_only=parameter.name not in writable)
        if isinstance(parameter.ty, PointerType):
            declarations.append((_pointer_type(parameter.ty.element_type, symbol), symbol.name))
        else:
            declarations.append(("int32_t ", symbol.name))
    body = printer.block(function.body, scope)
    used = _words(body)
    return CFunction({i: pair for i, pair in enumerate(declarations) if pair[1] in used}, body)


def _words(text: str) -> set[str]:
    return set(_WORD.findall(re.sub(r"/\*.*?\*/", "", text)))


def _pointer_type(element: Any, symbol: CName) -> str:
    return f"{'const ' if symbol.read_only else ''}{pointee(str(element.dtype))} *"


def _marker(value: Any) -> str:
    """The name of the function that an expression calls, if it calls one."""
    is_extern = isinstance(value, Call) and isinstance(value.args[0], StringImm)
    return str(value.args[0].value) if is_extern else ""


def _flattened(statement: Any) -> Iterator[Any]:
    if isinstance(statement, tirx.SeqStmt):
        for part in statement.seq:
            yield from _flattened(part)
    elif isinstance(statement, tirx.IfThenElse) and isinstance(statement.condition, tirx.IntImm):
        taken = statement.then_case if statement.condition.value else statement.else_case
        yield from _flattened(taken) if taken is not None else ()
    elif not (isinstance(statement, tirx.Evaluate) and isinstance(statement.value, tirx.IntImm)):
        yield statement


def _without_unused(lines: Sequence[_Line]) -> list[str]:
    kept: list[str] = []
    used: set[str] = set()
    for line in reversed(lines):
        if text := line.text if not line.declares or line.declares in used else line.unused:
            kept.append(text)
            used |= _words(text)
    return kept[::-1]


class _Printer:
    def __init__(self) -> None:
        self.show = Expressions()
        self._registers: set[str] = set()

    def declare(self, variable: Any, scope: Scope, **traits: bool) -> CName:
        wanted = identifier(variable.name)
        name = scope.claim(wanted if wanted[:1].isalpha() else f"v{wanted}")
        self.show.symbols[variable] = CName(name, **traits)
        return self.show.symbols[variable]

    def block(self, body: Any, outer: Scope) -> str:
        """The statements in braces."""
        scope, lines = outer.inner(), list[_Line]()
        for statement in _flattened(body):
            for line in self._statement(statement, scope):
                empty = lines[-1] if lines and "=" not in lines[-1].text else None
                if empty and empty.declares and line.text.startswith(f"{empty.declares} = "):
                    line = self._declaration(lines.pop().text[:-1], line.text.split(" = ", 1)[1])
                lines.append(line)
        text = "\n".join(["{", *_without_unused(lines)])
        return text.replace("\n", "\n  ") + "\n}"

    def _statement(self, node: Any, scope: Scope) -> Iterator[_Line]:
        match node:
            case tirx.Bind():
                value, name = self._value(node.value), self.declare(node.var, scope).name
                yield self._declaration(f"const {c_type(str(node.var.ty.dtype))} {name}", value)
            case tirx.DeclBuffer():
                yield from self._pointer(node.buffer, node.data, scope)
            case tirx.AllocBuffer():
                yield self._variable(node.buffer, scope)
            case tirx.BufferStore():
                yield from self._assignment(
                    self.show.element(node.buffer, node.indices[0]), node.value
                )
            case tirx.Evaluate():
                yield _Line(self._effect(node.value))
            case tirx.For():
                yield _Line(self._loop(node, scope))
            case tirx.While() if _marker(node.condition) == DIFFERS:
                here, end = (self.show(address).text for address in node.condition.args[1:])
                yield _Line(f"do {self.block(node.body, scope)} while ({here} != {end});")
            case tirx.While():
                condition = self.show(node.condition).text
                yield _Line(f"while ({condition}) {self.block(node.body, scope)}")
            case tirx.IfThenElse():
                text = f"if ({self.show(node.condition).text}) {self.block(node.then_case, scope)}"
                other = "" if node.else_case is None else self.block(node.else_case, scope)
                yield _Line(f"{text} else {other}" if other else text)
            case tirx.Return():
                pass  # a kernel's last statement, which only LLVM needs
            case _:
                raise TypeError(f"{type(node).__name__} has no form in C")

    def _value(self, value: Any) -> str:
        return f"{self.show(value).text};"

    def _declaration(self, variable: str, value: str) -> _Line:
        """A call may have an effect, so it stays even if its result is unused."""
        effect = f"(void)({value[:-1]});" if _FOREIGN_CALL.search(value) else ""
        return _Line(f"{variable} = {value}", _WORD.findall(variable)[-1], effect)

    def _pointer(self, buffer: Any, address: Any, scope: Scope) -> Iterator[_Line]:
        if isinstance(address, Var):  # a parameter
            self.show.symbols[buffer] = self.show.symbols[address]
            return
        value = self.show(address)
        symbol = self.declare(buffer, scope, read_only=self.show.is_read_only(address))
        kind = _pointer_type(address.ty.element_type, symbol)
        text = value.text
        if address.op.name == "tirx.reinterpret" and not isinstance(address.args[0], tirx.Select):
            text = f"({kind}){value.above(UNARY)}"
        yield self._declaration(kind + symbol.name, f"{text};")

    def _variable(self, buffer: Any, scope: Scope) -> _Line:
        length, kind = int(buffer.ty.shape[0]), c_type(str(buffer.ty.dtype.dtype))
        name = self.declare(buffer, scope, is_register=length == 1).name
        self._registers.add(name)
        return _Line(f"{kind} {name};" if length == 1 else f"{kind} {name}[{length}];", name)

    def _assignment(self, place: str, value: Any) -> Iterator[_Line]:
        if isinstance(value, tirx.Add) and self.show(value.a).text == place:
            yield _Line(f"{place} += {self._value(value.b)}")
        elif (text := self._value(value)) != f"{place};":
            yield _Line(f"{place} = {text}")

    def _effect(self, value: Any) -> str:
        if _marker(value) == COMMENT:
            return f"/* {commented(str(value.args[1].value))} */"
        if _marker(value) == MOVE:
            old, new = (address.args[0] for address in value.args[1:])
            step = self.show.sum(new.indices[0], old.indices[0]).text
            return f"{self.show.symbols[old.source].name} += {step};"
        return self._value(value)

    def _loop(self, node: Any, outer: Scope) -> str:
        scope = outer.inner()
        start, stop = self.show(node.min).text, self.show.sum(tirx.Add(node.min, node.extent)).text
        index = self.declare(node.loop_var, scope).name
        if COUNT_DOWN in node.annotations:
            text = (
                f"int32_t {index} = {stop};\ndo {self.block(node.body, scope)} while (--{index});"
            )
            outer.claim(index)
            return text
        if not stop.isalnum() or stop in self._registers:  # TIR reads its bound once
            name = scope.claim(f"{index}_end")
            start, stop = f"{start}, {name} = {stop}", name
        step = f"++{index}" if node.step is None else f"{index} += {self.show(node.step).text}"
        header = f"for (int32_t {index} = {start}; {index} < {stop}; {step})"
        return f"{header} {self.block(node.body, scope)}"
