"""The fused LSTM, RNN and SVDF. Each keeps its state in a variable tensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hptq_tvm.frontend import Unsupported
from hptq_tvm.ir import Array

from .constants import is_quantized
from .scope import Call, GraphWriter, Rule, Value, declared

#: Given a scope, one step's input and the states, it gives the next ones. The first is the output.
Cell = Callable[[GraphWriter, Value, Sequence[Value]], list[str]]

_BASIC_KERNEL = 1
#: What the runtime adds to the variance in a gate's layer normalization, if that is zero.
_EPSILON = 1e-8


@dataclass(frozen=True)
class _LstmInputs:
    """The positions of one direction's inputs. Gates go as input, forget, cell and output."""

    #: Of the input's weights. The others follow: recurrent, peepholes, biases and the projection.
    first: int
    states: tuple[int, int]
    norms: int | None = None


def _optional(call: Call, position: int) -> Array | None:
    if not call.has(position) or 0 in call.tensor(position).shape:
        return None
    if isinstance(value := call.weights(position), str):
        raise Unsupported(f"its input {position} must be a constant")
    return value


def _product(scope: GraphWriter, x: Value, weights: Array | None, bias: Array | None = None) -> str:
    if weights is None:
        raise Unsupported("some of its weights are missing")
    y = scope.add("MatMul", x, weights.T)
    return y if bias is None else scope.add("Add", y, bias)


def _clipped(scope: GraphWriter, x: str, limit: float) -> str:
    return scope.add("Clip", x, -limit, limit) if limit > 0 else x


def _lstm(call: Call, inputs: _LstmInputs) -> Cell:
    given = [_optional(call, inputs.first + offset) for offset in range(17)]
    weights, recurrent, biases, projection = given[:4], given[4:8], given[11:15], given[15:]
    peepholes, function = [*given[8:10], None, given[10]], call.option("FusedActivationFunction")
    gains = [inputs.norms and _optional(call, inputs.norms + gate) for gate in range(4)]
    hidden, cell = map(call.tensor, inputs.states)
    limit = call.option("CellClip", 0.0)
    if is_quantized(cell):  # It saturates at the ends of its type.
        limit = min(limit or np.inf, float(cell.scale[0]) * np.iinfo(np.int16).max)

    def step(scope: GraphWriter, x: Value, states: Sequence[Value]) -> list[str]:
        def gate(number: int, c: Value) -> str:
            gain, bias = gains[number], biases[number]
            total = _product(scope, x, weights[number], bias if gain is None else None)
            total = scope.add("Add", total, _product(scope, states[0], recurrent[number]))
            if peepholes[number] is not None:
                total = scope.add("Add", total, scope.add("Mul", c, peepholes[number]))
            if gain is not None:
                total = scope.add("LayerNormalization", total, gain, bias, epsilon=_EPSILON)
            return scope.activated(total, function) if number == 2 else scope.add("Sigmoid", total)

        c = states[1]
        kept = gate(1, c)
        admitted = scope.add("Sub", 1.0, kept) if weights[0] is None else gate(0, c)
        c = scope.add("Add", scope.add("Mul", kept, c), scope.add("Mul", admitted, gate(2, c)))
        c = _clipped(scope, c, limit)
        h = scope.add("Mul", gate(3, c), scope.activated(c, function))
        if projection[0] is not None:
            h = _clipped(scope, _product(scope, h, *projection), call.option("ProjClip", 0.0))
        return [scope.rounded(h, hidden), c]

    return step


def _rnn(call: Call, first: int) -> Cell:
    weights, recurrent, bias = (_optional(call, first + offset) for offset in range(3))

    def step(scope: GraphWriter, x: Value, states: Sequence[Value]) -> list[str]:
        total = scope.add(
            "Add", _product(scope, x, weights, bias), _product(scope, states[0], recurrent)
        )
        return [scope.activated(total, call.option("FusedActivationFunction"))]

    return step


def _states(call: Call, positions: Sequence[int]) -> list[Value]:
    scope, tensors = call.scope, map(call.tensor, positions)
    return [scope.rounded(scope.read_variable(own, own), own) for own in tensors]


def _keep(call: Call, positions: Sequence[int], states: Sequence[str]) -> None:
    for position, value in zip(positions, states, strict=True):
        call.scope.write_variable(call.tensor(position), value)


def _one_step(call: Call, cell: Cell, positions: Sequence[int]) -> str:
    _keep(call, positions, states := cell(call.scope, call[0], _states(call, positions)))
    return states[0]


def _sequence(call: Call, cell: Cell, positions: Sequence[int], backward: bool = False) -> str:
    body, axis = call.scope.inner(), 0 if call.option("TimeMajor") else 1
    *before, step = given = body.fresh("step", len(positions) + 1)
    after = cell(body, step, before)
    inputs = [declared(name, np.float32) for name in given]
    graph = body.graph(inputs, [(value, np.float32) for value in (*after, after[0])])
    layout = {"axes": [axis], "directions": [int(backward)]}
    layout = {f"scan_{side}_{key}": x for side in ("input", "output") for key, x in layout.items()}
    *finals, every = names = call.scope.fresh("Scan", len(given))
    operands = [*_states(call, positions), call[0]]
    call.scope.several("Scan", operands, names, num_scan_inputs=1, body=graph, **layout)
    _keep(call, positions, finals)
    return every


def _single_lstm(call: Call) -> str:
    if call.option("KernelType") == _BASIC_KERNEL:
        raise Unsupported(
            "it has the basic kernel, which no converter writes now; convert it again"
        )
    return _one_step(call, _lstm(call, inputs := _LstmInputs(1, (18, 19), 20)), inputs.states)


def _sequence_lstm(call: Call) -> str:
    if call.option("DiagonalRecurrentTensors"):
        raise Unsupported("its recurrent weights are diagonal")
    return _sequence(call, _lstm(call, inputs := _LstmInputs(1, (18, 19), 20)), inputs.states)


def _both_ways(call: Call, runs: Sequence[tuple[Cell, Sequence[int]]], auxiliary: int) -> list[str]:
    if call.has(auxiliary):
        raise Unsupported("it has an auxiliary input")
    results = [_sequence(call, *run, backward=bool(n)) for n, run in enumerate(runs)]
    return [call.add("Concat", *results, axis=2)] if call.option("MergeOutputs") else results


def _bidirectional_lstm(call: Call) -> list[str]:
    sides = _LstmInputs(1, (35, 36)), _LstmInputs(18, (37, 38))
    return _both_ways(call, [(_lstm(call, side), side.states) for side in sides], 39)


def _bidirectional_rnn(call: Call) -> list[str]:
    return _both_ways(call, [(_rnn(call, first), [first + 3]) for first in (1, 5)], 9)


def _svdf(call: Call) -> str:
    """Each filter's latest features go through a depthwise layer, and `rank` of them add up."""
    scope, state, times = call.scope, call.tensor(4), _optional(call, 2)
    if times is None:
        raise Unsupported("some of its weights are missing")
    (filters, memory), rank = times.shape, call.option("Rank")
    features = scope.rounded(_product(scope, call[0], _optional(call, 1)), state)
    recent = call.add("Unsqueeze", features, [1])
    if memory > 1:
        past = scope.read_variable(state, state, (call.tensor().shape[0], memory - 1, filters))
        recent = call.add("Concat", scope.rounded(past, state), recent, axis=1)
        scope.write_variable(state, call.add("Slice", recent, [1], [memory], [1]))
    weights = times.reshape(filters // rank, rank, memory)
    y = call.add(
        "Conv", scope.transposed(recent, 0, 2, 1), weights, _optional(call, 3), group=len(weights)
    )
    y = call.add("Squeeze", y, [2])
    # The integer kernels clamp to the output's range, and apply no activation beyond that.
    return y if is_quantized(call.tensor()) else call.activated(y)


RULES: dict[str, Rule] = {
    "LSTM": _single_lstm,
    "UNIDIRECTIONAL_SEQUENCE_LSTM": _sequence_lstm,
    "BIDIRECTIONAL_SEQUENCE_LSTM": _bidirectional_lstm,
    "RNN": lambda call: _one_step(call, _rnn(call, 1), [4]),
    "UNIDIRECTIONAL_SEQUENCE_RNN": lambda call: _sequence(call, _rnn(call, 1), [4]),
    "BIDIRECTIONAL_SEQUENCE_RNN": _bidirectional_rnn,
    "SVDF": _svdf,
}
