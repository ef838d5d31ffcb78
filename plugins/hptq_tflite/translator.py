"""Walks a TFLite file's operators, and writes the ONNX model that does the same."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from onnx import helper

from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import Translation, Unsupported

from . import arithmetic, control_flow, layers, moves, recurrent, witness
from .constants import is_quantized, real_type
from .flatbuffer import Damaged, File, FileTensor, Operator, Subgraph, damaged
from .scope import Call, GraphWriter, Model, Value, declared, value_of

RULES = layers.RULES | arithmetic.RULES | moves.RULES | recurrent.RULES | control_flow.RULES

#: The first with 16-bit codes.
_OPSET, _IR_VERSION = 21, 10
#: With these limits, subgraphs that call one another in a circle are refused at once.
_MOST_OPERATORS, _DEEPEST = 50_000, 8
#: What numpy and ONNX raise on the shapes and options of a malformed operator.
_MALFORMED = (ValueError, LookupError, TypeError, ArithmeticError, AttributeError)
_ACCELERATORS = {
    "edgetpu-custom-op": ("an Edge TPU", "edgetpu_compiler"),
    "ethos-u": ("an Ethos-U", "Vela"),
}


def translate(file: File) -> Translation:
    try:
        return _FileTranslator(file).translation()
    except Damaged as error:
        raise damaged(file.path, error) from None
    except Unsupported as error:
        raise HptqError(f"{file.path} cannot be compiled: {error}.") from None


class _FileTranslator:
    def __init__(self, file: File) -> None:
        self._file, self._main = file, file.subgraphs[0]
        self._model, self._work, self._depth = Model(file, self._walk), 0, 0
        ports = dict.fromkeys([*self._main.inputs, *self._main.outputs, *self._main.tensors])
        #: The main graph's tensors keep their names, as far as those differ.
        self._names = {x: self._model.claim(x.name or f"tensor_{n}") for n, x in enumerate(ports)}
        self._computed: list[FileTensor] = []

    def translation(self) -> Translation:
        main, scope, names = self._main, GraphWriter(self._model), self._names
        self._refuse_accelerators()
        given = list(dict.fromkeys(main.inputs))
        inputs = [
            declared(names[x], _stored_type(x), [n if n > 0 else None for n in _lengths(x)])
            for x in given
        ]
        values = [scope.at(names[x]).dequantized(names[x], x) for x in given]
        # Every operator stays, since --outputs may name any tensor.
        results = self._walk(scope, replace(main, inputs=given), values, everything=True)
        for tensor, value in zip(main.outputs, results, strict=True):
            if tensor not in (*given, *self._computed):
                scope.several("Identity", [value], [names[tensor]])
                self._computed.append(tensor)
        states = self._model.variables.ports(scope)
        inputs += [declared(name, np.float32, shape) for name, (shape, _) in states.items()]
        ends = [
            *dict.fromkeys(names[x] for x in main.outputs),
            *(end for _, end in states.values()),
        ]
        outputs = list(map(helper.make_empty_tensor_value_info, ends))
        graph = helper.make_graph(scope.nodes, "tflite", inputs, outputs, self._model.constants)
        numbers = {names[tensor]: number for number, tensor in enumerate(main.tensors)}
        return Translation(
            model=helper.make_model(
                graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION
            ),
            witness="LiteRT",
            run=witness.LiteRt(self._file.path, numbers).run,
            tensors={names[tensor] for tensor in self._computed},
            states={start: end for start, (_, end) in states.items()},
            rounds=self._model.is_hybrid,
        )

    def _refuse_accelerators(self) -> None:
        for operator in self._main.operators:
            if operator.is_custom and operator.kind in _ACCELERATORS:
                chip, tool = _ACCELERATORS[operator.kind]
                raise HptqError(
                    f"{self._file.path} was compiled for {chip}, so its layers are hidden in the"
                    f" operator {operator.kind!r}. Give the file that went into {tool}."
                )

    def _walk(
        self, scope: GraphWriter, graph: Subgraph, given: Sequence[Value], everything: bool = False
    ) -> list[Value]:
        self._work, self._depth, label = (
            self._work + len(graph.operators),
            self._depth + 1,
            scope.label,
        )
        if self._work > _MOST_OPERATORS or self._depth > _DEEPEST:
            raise Damaged(
                f"it runs over {_MOST_OPERATORS:,} operators, or its subgraphs call one another"
                " in a circle"
            )
        if len(given) != len(graph.inputs):
            raise Damaged("a subgraph does not get as many inputs as it takes")
        values: dict[FileTensor, Value] = dict(zip(graph.inputs, given, strict=True))
        for operator in graph.operators if everything else _needed(graph):
            first = operator.outputs[0].name if operator.outputs else ""
            scope.at(first.partition(";")[0] or operator.kind)
            self._visit(scope, operator, values)
        self._depth, scope.label = self._depth - 1, label
        return [value_of(tensor, values) for tensor in graph.outputs]

    def _visit(
        self, scope: GraphWriter, operator: Operator, values: dict[FileTensor, Value]
    ) -> None:
        if twice := [
            x.name for x in operator.outputs if x in values or operator.outputs.count(x) > 1
        ]:
            raise Damaged(f"tensor {twice[0]!r} is written twice")
        count, depth = len(scope.nodes), self._depth
        name = partial(self._name, scope)
        try:
            rule = (layers.CUSTOM_RULES if operator.is_custom else RULES).get(operator.kind)
            if rule is None:
                raise Unsupported(_why_not(operator))
            results = rule(Call(scope, operator, values))
            results = results if isinstance(results, list) else [results]
            tensors = [x for x in operator.outputs if x.dtype != "resource"]
            pairs = list(zip(tensors, results, strict=True))
            values |= {
                x: scope.rounded(y, x, name(x)) if isinstance(y, str) else y for x, y in pairs
            }
            self._computed += [x for x, y in pairs if isinstance(y, str) and x in self._names]
            return
        except Unsupported as error:
            reason = str(error)
        except _MALFORMED as error:
            reason = f"its inputs, outputs or options do not fit it ({error})"
        if not operator.outputs:
            raise Unsupported(f"{operator.kind}: {reason}")
        del scope.nodes[count:]
        self._depth = depth
        inputs = [
            x for tensor in operator.inputs if tensor and isinstance(x := values.get(tensor), str)
        ]
        outputs = list(map(name, operator.outputs))
        scope.nodes.append(
            helper.make_node(
                operator.kind, inputs, outputs, scope.label, reason, Translation.REFUSED
            )
        )
        values |= dict(zip(operator.outputs, outputs, strict=True))
        self._computed += [x for x in operator.outputs if x in self._names]

    def _name(self, scope: GraphWriter, tensor: FileTensor) -> str:
        return self._names.get(tensor) or self._model.claim(tensor.name or scope.label)


def _needed(graph: Subgraph) -> list[Operator]:
    """The operators that lead to an output, or to a variable."""
    wanted: set[FileTensor | None] = set(graph.outputs)
    found = []
    for operator in reversed(graph.operators):
        if not operator.outputs or wanted.intersection(operator.outputs):
            wanted.update(operator.inputs)
            found.append(operator)
    return found[::-1]


def _lengths(tensor: FileTensor) -> list[int]:
    """A free length that the file has set to more than 1 was set on purpose, as a batch of 1 is."""
    pairs = enumerate(zip(tensor.shape, tensor.signature, strict=True))
    return [-1 if axis and free < 0 and length == 1 else length for axis, (length, free) in pairs]


def _stored_type(tensor: FileTensor) -> np.dtype:
    return (
        np.dtype(tensor.dtype)
        if is_quantized(tensor) and tensor.dtype != "int4"
        else real_type(tensor)
    )


def _why_not(operator: Operator) -> str:
    if not operator.is_custom:
        return "this operator is not compiled"
    if operator.kind.startswith("Flex"):
        return "it is a Flex operator, which only TensorFlow can run; convert with builtins alone"
    return "it is a custom operator, whose meaning the file does not hold"
