"""Writes the functions that call the kernels in the order of the plan."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from string import Template

from ...ir import Graph
from ..layers import CompiledLayer, Network, Place
from ..memory import Plan, RowWindow, Stage
from ..state import Ring
from .c_support import in_section
from .constants import StoredArray
from .kernels import KernelFunction, describe

#: About two microseconds, in multiply-accumulates. Less is not worth waking a thread for.
_LEAST_SHARED_WORK = 400_000
#: What moving an element, and what fetching a weight, is taken to cost in the same unit.
_WORK_PER_ELEMENT, _WORK_PER_WEIGHT = 20, 8

_TRACE = Template("""\
#ifdef ${NAME}_TRACE
#define HPTQ_DONE(layer) ${name}_trace(layer)
#else
#define HPTQ_DONE(layer) (void)0
#endif
""")

_SHARING = Template("""\
/* A layer whose `units` (rows, or tasks) are shared among `parts` threads. */
struct hptq_job {
  void *arena;$state_field
  ${name}_parallel_for parallel_for;
  void *pool;
  int32_t threads, units, parts;
};

HPTQ_INLINE int32_t hptq_bound(const struct hptq_job *job, int32_t part) {
  const int32_t extra = job->units % job->parts;
  return job->units / job->parts * part + (part < extra ? part : extra);
}

/* The first thread's scratch memory is among the tensors, and that of the others follows them. */
HPTQ_INLINE void *hptq_scratch(const struct hptq_job *job, int32_t part, int32_t first) {
  return (uint8_t *)job->arena + (part ? ${NAME}_ARENA_BYTES_FOR(part) : (size_t)first);
}

HPTQ_INLINE void hptq_share(struct hptq_job *job, ${name}_task task, int32_t units) {
  job->units = units;
  job->parts = job->threads < units ? job->threads : units;
  if (job->parts > 1) {
    job->parallel_for(job->pool, task, job, job->parts);
  } else {
    job->parts = 1;
    task(job, 0);
  }
}
""")

_TASK = Template("""\
static void hptq_task$number(void *context, int32_t part) {
  const struct hptq_job *job = (const struct hptq_job *)context;
  void *arena = job->arena;$state
$call
}
""")

_RESET = Template("${section}void ${name}_reset(void *state) { memset(state, 0, $size); }\n")

_SERIAL = Template("${section}void ${name}_$verb($memory) {\n  (void)arena;\n$body}\n")

_PARALLEL = Template("""\
${section}void ${name}_${verb}_parallel(
    $memory, ${name}_parallel_for parallel_for, void *pool, int32_t threads) {
  struct hptq_job job = {$passed, parallel_for, pool, threads, 0, 0};
  (void)job;
$body}

${section}void ${name}_$verb($memory) { ${name}_${verb}_parallel($passed, 0, 0, 1); }
""")


@dataclass(frozen=True)
class CallSite:
    """A layer's function, and the constants that it is passed."""

    function: KernelFunction
    #: By the position of their parameters.
    constants: Mapping[int, StoredArray]


def is_shared(network: Network, stage: Stage) -> bool:
    """Whether threads share the stage. They write rows in any order, which an overlap forbids."""
    layer, node = network.layers[stage.start], network.layers[stage.start].request.node
    if not network.target.threads or stage.paces or layer.units < 2:
        return False
    elements = layer.output.size + sum(read.tensor.size for read in layer.reads)
    weights, _ = node.weight_storage
    work = network.graph.macs(node) + _WORK_PER_ELEMENT * elements + _WORK_PER_WEIGHT * weights
    return work >= _LEAST_SHARED_WORK and all(overlap.in_place for overlap in stage.overlaps)


def _places(layer: CompiledLayer) -> list[Place]:
    """Those of a layer's inputs and outputs, in the order of its parameters."""
    outputs = (Place(tensor.name) for tensor in layer.request.outputs)
    return [*(read.place for read in layer.reads), *outputs]


def windows_of(layer: CompiledLayer, stage: Stage) -> dict[int, RowWindow]:
    """Of the inputs and outputs that hold just some rows, by the positions of their parameters."""
    owners = enumerate(place.owner for place in _places(layer))
    return {position: stage.windows[owner] for position, owner in owners if owner in stage.windows}


def _origin(window: RowWindow) -> str:
    """The bytes from the start of a window to where its tensor's row 0 would be."""
    offset = window.margin - window.first.offset * window.row_bytes
    return _linear(-window.first.rate * window.row_bytes, offset)


def _linear(rate: int, offset: int) -> str:
    product = "pass" if rate == 1 else f"{rate} * pass"
    return f"{product} {'-' if offset < 0 else '+'} {abs(offset)}" if offset else product


def entry_point(graph: Graph) -> dict[str, str]:
    """For templates: the function that runs the model, its parameters, and their names."""
    if graph.streams:
        return {"verb": "step", "memory": "void *arena, void *state", "passed": "arena, state"}
    return {"verb": "run", "memory": "void *arena", "passed": "arena"}


def _slot(ring: Ring, delay: int, offset: int = 0) -> str:
    """The address of the value that a ring took `delay` steps ago."""
    if ring.position is None:
        return f"hptq_at(state, {ring.offset + offset})"
    slot = f"hptq_slot(hptq_at(state, {ring.position}), {delay}, {ring.depth})"
    return f"hptq_at(state, {ring.offset + offset} + {ring.stride} * {slot})"


def _indented(lines: Sequence[str]) -> str:
    return "".join(textwrap.indent(line, "  ") + "\n" for line in lines)


class Driver:
    def __init__(
        self, name: str, network: Network, plan: Plan, calls: Mapping[CompiledLayer, CallSite]
    ):
        self._name, self._network, self._plan, self._calls = name, network, plan, calls
        self._tasks: list[str] = []

    def source(self) -> str:
        target = self._network.target
        graph, lines = self._network.graph, (x for s in self._plan.stages for x in self._stage(s))
        body = _indented([*lines, *self._keeping()])
        section = f"{in_section(target.sections.code)} ".lstrip()
        fields = {"name": self._name, "NAME": self._name.upper(), "body": body, "section": section}
        fields |= entry_point(graph) | {"state_field": "\n  void *state;" * graph.streams}
        parts = [_TRACE.substitute(fields)]
        if graph.streams:
            parts.append(_RESET.substitute(fields, size=f"{fields['NAME']}_STATE_BYTES"))
        if not target.threads:
            return "\n".join([*parts, _SERIAL.substitute(fields)])
        parts += [_SHARING.substitute(fields), *self._tasks]
        return "\n".join([*parts, _PARALLEL.substitute(fields)])

    def _keeping(self) -> Iterator[str]:
        network = self._network
        if network.graph.streams:
            yield "/* Each new value of the state takes the place of the oldest. */"
            yield from () if network.state.rings else ["(void)state;"]
        for ring in network.state.rings:
            place = network.places[ring.tensor]
            source = f"hptq_at(arena, {self._plan.offsets[place.owner] + place.offset})"
            size = network.graph[ring.tensor].nbytes
            yield f"memcpy({_slot(ring, ring.depth)}, {source}, {size});"
            if ring.position is not None:
                position = f"hptq_at(state, {ring.position})"
                following = f"hptq_slot({position}, {ring.depth - 1}, {ring.depth})"
                yield f"*(hptq_int32 *){position} = {following};"

    def _stage(self, stage: Stage) -> Iterator[str]:
        layer = self._network.layers[stage.start]
        if stage.paces:
            yield from self._streamed(stage)
            return
        yield f"/* {describe(layer)} */"
        if is_shared(self._network, stage):
            scratch = f"hptq_scratch(job, part, {self._plan.scratch.get(layer, 0)})"
            bounds = "hptq_bound(job, part)", "hptq_bound(job, part + 1)"
            call = textwrap.indent(self._call(layer, stage, bounds, scratch), "  ")
            state = "\n  void *state = job->state;" * ("(state," in call)
            self._tasks.append(_TASK.substitute(number=layer.number, call=call, state=state))
            yield f"hptq_share(&job, hptq_task{layer.number}, {layer.units});"
        else:
            yield self._call(layer, stage)
        yield f"HPTQ_DONE({layer.number});"

    def _streamed(self, stage: Stage) -> Iterator[str]:
        lines = ["int32_t begin, end;"]
        layers = self._network.layers[stage.start : stage.stop]
        for layer, pace in zip(layers, stage.paces, strict=True):
            lines.append(f"/* {describe(layer)} */")
            if (window := stage.windows.get(layer.output.name)) and window.kept:
                start = self._plan.offsets[layer.output.name] + window.margin
                sizes = f"{pace.rate * window.row_bytes}, {window.kept * window.row_bytes}"
                lines.append(f"hptq_slide(hptq_at(arena, {start}), {sizes});")
            rows = f"{_linear(pace.rate, pace.offset)}, {pace.rate}, {layer.units}"
            call = _indented([self._call(layer, stage, ("begin", "end"))])
            lines.append(f"if (hptq_rows({rows}, &begin, &end)) {{\n{call}}}")
            lines.append(f"HPTQ_DONE({layer.number});")
        yield "/* Each pass takes these layers a few rows further. */"
        header = f"for (int32_t pass = {stage.passes.start}; pass < {stage.passes.stop}; ++pass)"
        yield f"{header} {{\n{_indented(lines)}}}"

    def _call(
        self,
        layer: CompiledLayer,
        stage: Stage,
        bounds: Sequence[str] = (),
        scratch: str | None = None,
    ) -> str:
        call, places = self._calls[layer], _places(layer)
        pointers = {position: constant.address for position, constant in call.constants.items()}
        last = len(places) + len(layer.kernel.constants)
        pointers[last] = scratch or f"hptq_at(arena, {self._plan.scratch.get(layer, 0)})"
        for position, place in enumerate(places):
            if place.owner not in self._network.constants:
                pointers[position] = self._address(place)
        numbers = [*bounds, *map(_origin, windows_of(layer, stage).values())]
        arguments, passed = pointers | dict(enumerate(numbers, last + 1)), []
        for position, kind in call.function.passed.items():
            is_typed = position in call.constants and call.constants[position].is_typed
            needs_cast = position in pointers and not is_typed and "void" not in kind  # in C++
            passed.append(f"({kind})" * needs_cast + arguments[position])
        # A no-break space keeps each argument on one line.
        text = ", ".join(argument.replace(" ", "\xa0") for argument in passed)
        lines = textwrap.wrap(
            f"{call.function.symbol}({text});", 92, subsequent_indent="    ", break_long_words=False
        )
        return "\n".join(lines).replace("\xa0", " ")

    def _address(self, place: Place) -> str:
        if tap := self._network.state.taps.get(place.owner):
            return _slot(*tap, place.offset)
        return f"hptq_at(arena, {self._plan.offsets[place.owner] + place.offset})"
