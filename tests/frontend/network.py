"""Builds small ONNX models, and keeps what onnxruntime makes of each node."""

import numpy as np
import onnxruntime
from onnx import helper, numpy_helper

from hptq_tvm.frontend import read_model
from hptq_tvm.testing import float_outputs


class Network:
    def __init__(self, opset=19, seed=0):
        self.opset, self.rng = opset, np.random.default_rng(seed)
        self.inputs, self.nodes, self.constants, self.values = [], [], [], {}

    def normal(self, *shape):
        return self.rng.normal(size=shape).astype(np.float32)

    def input(self, *shape, name="x", scale=1.0, declared=None):
        self.values[name] = self.normal(*shape) * np.float32(scale)
        self.inputs.append(helper.make_tensor_value_info(name, 1, declared or shape))
        return name

    def operand(self, value):
        if isinstance(value, str):
            return value
        array, name = np.asarray(value), f"c{len(self.constants)}"
        self.values[name] = array.astype(np.float32) if array.dtype.kind == "f" else array
        self.constants.append(numpy_helper.from_array(self.values[name], name))
        return name

    def add(self, kind, *operands, name=None, outputs=1, **attributes):
        """Add a node without running it. It is called `NAME_node`, and writes `NAME`."""
        name = name or f"{kind.lower()}{len(self.nodes)}"
        names = [name] + [f"{name}_{i}" for i in range(1, outputs)]
        inputs = [self.operand(operand) for operand in operands]
        self.nodes.append(helper.make_node(kind, inputs, names, f"{name}_node", **attributes))
        return name if outputs == 1 else names

    def __call__(self, kind, *operands, **options):
        """Add a node, and note its results in `values`."""
        names = self.add(kind, *operands, **options)
        node = self.nodes[-1]
        feed = {name: self.values[name] for name in node.input if name}
        inputs = [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(v.dtype), v.shape)
            for name, v in feed.items()
        ]
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads, settings.log_severity_level = 1, 4
        model = self._model([node], inputs, node.output, []).SerializeToString()
        results = onnxruntime.InferenceSession(model, settings).run(None, feed)
        self.values.update(zip(node.output, results, strict=True))
        return names

    def conv(self, x, channels, size=3, **options):
        weight = self.normal(channels, self.shape(x)[1] // options.get("group", 1), size, size)
        weight /= np.sqrt(weight[0].size)
        options.setdefault("pads", [size // 2] * 4)
        return self("Conv", x, weight, self.normal(channels), **options)

    def batch_norm(self, x, **options):
        gamma, beta, mean, deviation = self.normal(4, self.shape(x)[1])
        return self("BatchNormalization", x, gamma, beta, mean, deviation**2 + 0.5, **options)

    def shape(self, name):
        return self.values[name].shape

    @property
    def sample(self):
        return {value.name: self.values[value.name] for value in self.inputs}

    def model(self, *outputs):
        outputs = outputs or self.nodes[-1].output
        return self._model(self.nodes, self.inputs, outputs, self.constants)

    def _model(self, nodes, inputs, outputs, constants):
        results = [helper.make_empty_tensor_value_info(name) for name in outputs]
        graph = helper.make_graph(nodes, "test", inputs, results, constants)
        opsets = [helper.make_opsetid("", self.opset)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=9)

    def imported(self, *outputs):
        """The imported graph, once its outputs have proved to be onnxruntime's."""
        graph = read_model(self.model(*outputs)).to_graph()
        for name, found in float_outputs(graph, self.sample).items():
            expected = self.values[name]
            assert found.shape == expected.shape
            np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max() + 1e-6)
        return graph
