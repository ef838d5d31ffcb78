"""Writes the function by which a firmware checks that its build of the model is sound."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from string import Template

import numpy as np

from ... import ir, reference
from ..layers import Network
from ..memory import Plan, Remnant, remains
from ..state import self_test_steps
from .constants import StoredArray

#: A pool and a softmax can hide a fault from the outputs. So the test also reads what is left of
#: earlier tensors: so many of the largest parts, each of which takes a dozen bytes of code.
_MOST_REMNANTS = 6
_GOLDEN, _MIXER = 0x9E3779B1, 0x85EBCA77  # two odd multipliers of xxHash, which spread bits well

_CONSTANTS = Template("""\
#ifndef HPTQ_NO_SELF_TEST
static int hptq_constants_are_whole(void) {
  uint32_t crc = 0;
$calls  return crc == ${crc}u;
}
#endif
""")

_TEST = Template("""
#ifndef HPTQ_NO_SELF_TEST
/* One of `count` codes from `lowest` on. It depends on nothing but the index. */
static int32_t hptq_noise(uint32_t index, int32_t lowest, uint32_t count) {
  uint32_t bits = (index + 1) * ${golden}u;
  bits = (bits ^ bits >> 15) * ${mixer}u;
  return lowest + (int32_t)((bits >> 16) * count >> 16);
}

int $function {
  uint32_t crc = 0, index = 0;
  if (!hptq_constants_are_whole()) return ${NAME}_DAMAGED_CONSTANTS;
$body  (void)index;
  return crc == ${crc}u ? 0 : ${NAME}_WRONG_ANSWER;
}
$more#endif
""")

_ON_THE_STACK = Template("""
int ${name}_self_test(void *arena) {
  uint8_t room[${NAME}_STATE_BYTES + ${NAME}_ARENA_ALIGNMENT];
  const size_t skipped = ${NAME}_ARENA_ALIGNMENT - (uintptr_t)room % ${NAME}_ARENA_ALIGNMENT;
  return ${name}_self_test_in(arena, room + skipped);
}
""")


def check_of_constants(constants: Iterable[StoredArray]) -> str:
    crc, calls = 0, ""
    for constant in constants:
        crc = zlib.crc32(constant.values.tobytes(), crc)
        calls += f"  crc = hptq_crc(crc, {constant.address}, {constant.values.nbytes});\n"
    return _CONSTANTS.substitute(calls=calls, crc=f"{crc:#010x}")


def self_test(name: str, network: Network, plan: Plan) -> str:
    graph, names = network.graph, {"name": name, "NAME": name.upper()}
    outputs = {port.tensor for port in graph.plain_outputs}
    others = (part for part in remains(network, plan) if part.tensor not in outputs)
    remnants = sorted(others, key=lambda part: part.start - part.stop)[:_MOST_REMNANTS]
    lines = list(_step(name, graph, remnants))
    function, more = f"{name}_self_test(void *arena)", ""
    if graph.streams:
        loop = f"for (int step = 0; step < {self_test_steps(graph)}; ++step) {{"
        lines = [f"{name}_reset(state);", loop, *(f"  {line}" for line in lines), "}"]
        function = f"{name}_self_test_in(void *arena, void *state)"
        more = _ON_THE_STACK.substitute(names)
    return _TEST.substitute(
        names,
        golden=f"{_GOLDEN:#x}",
        mixer=f"{_MIXER:#x}",
        function=function,
        body="".join(f"  {line}\n" for line in lines),
        crc=f"{_known_answer(graph, remnants):#010x}",
        more=more,
    )


def _step(name: str, graph: ir.Graph, remnants: Sequence[Remnant]) -> Iterator[str]:
    for number, given in enumerate(graph.plain_inputs):
        port, (lowest, count) = f"{name}_input{number}", _range(graph, given.tensor)
        yield f"for (int32_t i = 0; i < {port.upper()}_COUNT; ++i) {{"
        yield f"  {port}(arena)[i] = ({port}_t)hptq_noise(index++, {lowest}, {count});"
        yield "}"
    yield f"{name}_step(arena, state);" if graph.streams else f"{name}_run(arena);"
    for number in range(len(graph.plain_outputs)):
        port = f"{name}_output{number}"
        yield f"crc = hptq_crc(crc, {port}(arena), {port.upper()}_BYTES);"
    yield from ["/* These bytes are left of earlier layers' outputs. */"] * bool(remnants)
    for part in remnants:
        yield f"crc = hptq_crc(crc, hptq_at(arena, {part.start}), {part.stop - part.start});"


def _known_answer(graph: ir.Graph, remnants: Sequence[Remnant]) -> int:
    crc = 0
    for codes in ir.closed_loop(graph, _feeds(graph), partial(reference.trace, graph)):
        for port in graph.plain_outputs:
            crc = zlib.crc32(codes[port.tensor].tobytes(), crc)
        for part in remnants:
            data = codes[part.tensor].tobytes()
            crc = zlib.crc32(data[part.start - part.origin : part.stop - part.origin], crc)
    return crc


def _range(graph: ir.Graph, tensor: str) -> tuple[int, int]:
    """The lowest code of an input, and the number of its codes."""
    grid = graph[tensor].grid
    if indices := graph.index_count(tensor):
        return 0, min(indices, grid.highest + 1)
    return grid.lowest, grid.highest - grid.lowest + 1


def _feeds(graph: ir.Graph) -> Iterator[dict[str, ir.Array]]:
    """The inputs of each step, as `hptq_noise` makes them."""
    index = 0
    for _ in range(self_test_steps(graph)):
        tensors = (graph[port.tensor] for port in graph.inputs)
        feed = {x.name: np.zeros(x.shape, x.grid.dtype) for x in tensors}
        for port in graph.plain_inputs:
            codes, (lowest, count) = feed[port.tensor], _range(graph, port.tensor)
            bits = np.arange(index + 1, index + 1 + codes.size, dtype=np.uint32) * _GOLDEN
            bits = (bits ^ bits >> 15) * _MIXER
            codes.ravel()[:] = lowest + ((bits >> 16) * count >> 16).astype(np.int32)
            index += codes.size
        yield feed
