"""Writes the parts of `NAME_values.h`: conversions of floats, and the names of classes."""

import textwrap
from collections.abc import Sequence
from string import Template

from ..backend.names import quoted
from ..data import ClassSource, read_classes
from ..errors import HptqError
from ..ir import Graph

_CONVERSION = Template("""
/* $what ${PORT}_COUNT values. */
static inline void $function {
  static const float scales[] = ${PORT}_SCALES, offsets[] = ${PORT}_OFFSETS;
  for (int32_t i = 0, c = 0; i < ${PORT}_COUNT; ++i) {
    $statement
    c = c + 1 < ${PORT}_SCALE_COUNT ? c + 1 : 0;
  }
}
""")
_INPUT = (
    "Fills the input from",
    "${port}_from_float(void *arena, const float *values)",
    "const float steps = (values[i] - offsets[c]) / scales[c] * ${inverse}f;\n"
    "    $port(arena)[i] = (${port}_t)${name}_nearest(steps, ${PORT}_MIN, ${PORT}_MAX);",
)
_OUTPUT = (
    "Reads the output as",
    "${port}_to_float(void *arena, float *values)",
    "values[i] = (float)$port(arena)[i] * ${step}f * scales[c] + offsets[c];",
)

_CLASSES = Template("""
#define ${NAME}_CLASSES $count

/* In UTF-8. It is empty for a number that is no class. */
static inline const char *${name}_class_name(int32_t number) {
  static const char *const names[] = {
$names
  };
  return number >= 0 && number < ${NAME}_CLASSES ? names[number] : "";
}
""")


def conversions(name: str, graph: Graph) -> str:
    text = ""
    for role, ports, form in (
        ("input", graph.plain_inputs, _INPUT),
        ("output", graph.plain_outputs, _OUTPUT),
    ):
        what, function, statement = form
        template = _CONVERSION.safe_substitute(what=what, function=function, statement=statement)
        for number, port in enumerate(ports):
            prefix, step = f"{name}_{role}{number}", 2.0 ** graph[port.tensor].grid.exponent
            text += Template(template).substitute(
                name=name, port=prefix, PORT=prefix.upper(), step=step, inverse=1 / step
            )
    return text


def class_names(name: str, classes: Sequence[str]) -> str:
    if not classes:
        return ""
    names = textwrap.indent("\n".join(f"{quoted(line)}," for line in classes), "    ")
    return _CLASSES.substitute(name=name, NAME=name.upper(), count=len(classes), names=names)


def classes_of(graph: Graph, source: ClassSource | None) -> tuple[str, ...]:
    """Read the names, which must be as many as some output's scores or numbers."""
    if source is None:
        return ()
    counts = []
    for port in graph.plain_outputs:
        sizes = [size for size in port.shape if size > 1] or [1, 2]  # one score parts two classes
        counts += [indices] if (indices := graph.index_count(port.tensor)) else sizes[::-1]
    failures = []
    for count in dict.fromkeys(counts):
        try:
            return read_classes(source, count).names
        except HptqError as error:
            failures.append(error)
    raise failures[0]
