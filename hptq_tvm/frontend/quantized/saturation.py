"""Keeps onnxruntime's integer products exact.

On an x86 CPU without VNNI it multiplies uint8 by int8 in pairs whose sum saturates at 16 bits. It
does not where both are uint8, and the same weights as uint8 mean the same.
"""

import numpy as np
import onnx
from onnx import numpy_helper

#: For each operator, the positions of its weights and of their zero points.
_WEIGHTS = {
    "QLinearConv": (3, 5),
    "QLinearMatMul": (3, 5),
    "QGemm": (3, 5),
    "MatMulInteger": (1, 3),
    "DynamicQuantizeMatMul": (1, 3),
    "MatMulIntegerToFloat": (1, 5),
    "DynamicQuantizeLSTM": (1, 2, 9, 11),
}


def without_saturation(model: onnx.ModelProto) -> onnx.ModelProto:
    result = onnx.ModelProto()
    result.CopyFrom(model)
    graph = result.graph
    signed = {x.name: x for x in model.graph.initializer if x.data_type == onnx.TensorProto.INT8}
    raised = set()
    for node in graph.node:
        places = _WEIGHTS.get(node.op_type, ())
        # A zero point that is int8 too is that of a signed activation, which needs signed weights.
        if [n for n, name in enumerate(node.input) if name in signed] == list(places):
            for place in places:
                raised.add(node.input[place])
                node.input[place] += "/uint8"
    for name in sorted(raised):
        codes = (numpy_helper.to_array(signed[name]).astype(np.int16) + 128).astype(np.uint8)
        graph.initializer.append(numpy_helper.from_array(codes, f"{name}/uint8"))
    return result
