"""Writes the function by which a firmware checks that its build of the model is sound."""

import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from string import Template

import numpy as np

from ... import ir, reference
from ..state import SELF_TEST_STEPS
from .constants import Constant

#: Loud noise can saturate the outputs, which would then hide a fault. So quieter noise is tried
#: too: each try has this many bits less in an 8-bit input, and twice as many in a 16-bit one.
_QUIETER = (0, 2, 4)
#: Outputs that have this many different codes, or half as many as they could, are not saturated.
_ENOUGH_CODES = 8
#: The reference takes about a second for so many MACs, and a larger model gets just one try.
_MOST_MACS_FOR_TRIES = 200_000_000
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

#: The lowest code and the number of codes, for each input.
_Ranges = list[tuple[int, int]]


def check_of_constants(constants: Iterable[Constant]) -> str:
    crc, calls = 0, ""
    for constant in constants:
        crc = zlib.crc32(constant.values.tobytes(), crc)
        calls += f"  crc = hptq_crc(crc, {constant.address}, {constant.values.nbytes});\n"
    return _CONSTANTS.substitute(calls=calls, crc=f"{crc:#010x}")


def self_test(name: str, graph: ir.Graph) -> str:
    ranges, answer = _known_answer(graph)
    names = {"name": name, "NAME": name.upper()}
    lines = list(_step(name, graph, ranges))
    function, more = f"{name}_self_test(void *arena)", ""
    if graph.streams:
        loop = f"for (int step = 0; step < {SELF_TEST_STEPS}; ++step) {{"
        lines = [f"{name}_reset(state);", loop, *(f"  {line}" for line in lines), "}"]
        function = f"{name}_self_test_in(void *arena, void *state)"
        more = _ON_THE_STACK.substitute(names)
    return _TEST.substitute(
        names,
        golden=f"{_GOLDEN:#x}",
        mixer=f"{_MIXER:#x}",
        function=function,
        body="".join(f"  {line}\n" for line in lines),
        crc=f"{zlib.crc32(b''.join(codes.tobytes() for codes in answer)):#010x}",
        more=more,
    )


def _step(name: str, graph: ir.Graph, ranges: _Ranges) -> Iterator[str]:
    for number, (lowest, count) in enumerate(ranges):
        port = f"{name}_input{number}"
        yield f"for (int32_t i = 0; i < {port.upper()}_COUNT; ++i) {{"
        yield f"  {port}(arena)[i] = ({port}_t)hptq_noise(index++, {lowest}, {count});"
        yield "}"
    yield f"{name}_step(arena, state);" if graph.streams else f"{name}_run(arena);"
    for number in range(len(graph.plain_outputs)):
        port = f"{name}_output{number}"
        yield f"crc = hptq_crc(crc, {port}(arena), {port.upper()}_BYTES);"


def _known_answer(graph: ir.Graph) -> tuple[_Ranges, list[ir.Array]]:
    """The range of the noise that gives the most telling outputs, and those outputs."""
    tries = []
    for quieter in _QUIETER if graph.macs() <= _MOST_MACS_FOR_TRIES else _QUIETER[:1]:
        ranges = [_range(graph, port.tensor, quieter) for port in graph.plain_inputs]
        traces = ir.closed_loop(graph, _feeds(graph, ranges), partial(reference.trace, graph))
        answer = [codes[port.tensor] for codes in traces for port in graph.plain_outputs]
        every = np.concatenate([codes.ravel() for codes in answer])
        tries.append((len(np.unique(every)), ranges, answer))
        if tries[-1][0] >= min(_ENOUGH_CODES, every.size / 2):
            break
    return max(tries, key=lambda found: found[0])[1:]


def _range(graph: ir.Graph, tensor: str, quieter: int) -> tuple[int, int]:
    grid = graph[tensor].grid
    if indices := graph.index_count(tensor):
        return 0, min(indices, grid.highest + 1)
    shift = quieter * grid.bits // 8
    return grid.lowest >> shift, (grid.highest - grid.lowest + 1) >> shift


def _feeds(graph: ir.Graph, ranges: _Ranges) -> Iterator[dict[str, ir.Array]]:
    """The inputs of each step, as `hptq_noise` makes them."""
    index = 0
    for _ in range(SELF_TEST_STEPS if graph.streams else 1):
        tensors = (graph[port.tensor] for port in graph.inputs)
        feed = {x.name: np.zeros(x.shape, x.grid.dtype) for x in tensors}
        for port, (lowest, count) in zip(graph.plain_inputs, ranges, strict=True):
            codes = feed[port.tensor]
            bits = np.arange(index + 1, index + 1 + codes.size, dtype=np.uint32) * _GOLDEN
            bits = (bits ^ bits >> 15) * _MIXER
            codes.ravel()[:] = lowest + ((bits >> 16) * count >> 16).astype(np.int32)
            index += codes.size
        yield feed
