"""A scan as ONNX's Scan, whose body is in QDQ form."""

from collections.abc import Sequence

from ... import ir
from ...export import OnnxWriter
from ...export.model import export_nodes
from ...ir import Quantizer, Tensor


def export_scan(node: ir.Repeating, writer: OnnxWriter, values: Sequence[str]) -> list[str]:
    from onnx import TensorProto, helper

    body, inner = node.body, writer.inner(node.body)
    states, sequences, known = {}, {}, {}
    for port, name, value in zip(body.inputs, node.inputs, values, strict=True):
        tensor, outer = body[port.tensor], writer.graph[name]
        value = writer.flat(_regridded(writer, value, outer, tensor.grid), -1, tensor.size)
        if port.state:
            states[port] = writer.unflat(value, tensor.shape)
        else:
            value = writer.op("Expand", value, writer.integers([node.steps, tensor.size]))
            sequences[port] = value
    given = [*states.values(), *(sequences.values() or [writer.constant([0] * node.steps)])]
    parameters = [inner.claim("given") for _ in given]
    for port, parameter in zip([*states, *sequences], parameters, strict=False):
        tensor = body[port.tensor]
        value = parameter if port.state else inner.unflat(parameter, tensor.shape)
        known[port.tensor] = inner.rounded(value, tensor.grid)
    known = export_nodes(inner, known)
    results = [
        inner.unflat(inner.flat(known[end.tensor], -1), body[start.tensor].shape)
        for start, end in body.states
    ]
    results += [inner.flat(known[tensor.name], -1) for tensor, _ in node.sources]
    writer.require_opset(inner.opset)
    declared = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in names]
        for names in (parameters, results)
    )
    count, back = len(given) - len(states), int(node.reverse)
    outputs = writer.several(
        "Scan",
        given,
        len(results),
        body=inner.to_proto("body", *declared),
        num_scan_inputs=count,
        scan_input_directions=[back] * count,
        scan_output_directions=[back] * len(node.taken),
    )
    made = []
    for value, name, (tensor, every) in zip(
        outputs[len(states) :], node.outputs, node.sources, strict=True
    ):
        value = value if every else writer.op("Gather", value, writer.integers(node.order[-1]))
        outer = writer.graph[name]
        made.append(_nudged(writer, writer.unflat(value, outer.shape), tensor, outer.grid))
    return made


def _nudged(writer: OnnxWriter, value: str, source: Tensor, grid: Quantizer) -> str:
    """Half a step of the source's makes QuantizeLinear round halves up."""
    return writer.plus(value, source.grid.step / 2 * (source.grid.exponent < grid.exponent))


def _regridded(writer: OnnxWriter, value: str, source: Tensor, grid: Quantizer) -> str:
    return (
        value if source.grid == grid else writer.rounded(_nudged(writer, value, source, grid), grid)
    )
