"""Builds small TFLite files with LiteRT's own schema, and runs them in LiteRT."""

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType

SAME, VALID = 0, 1
RELU, RELU6, TANH = 1, 3, 4


class Graph:
    """A subgraph. Tensors are their numbers, and any other operand becomes a constant."""

    def __init__(self, file):
        self.file, self.table = file, schema.SubGraphT()
        self.table.tensors, self.table.operators = [], []
        self.table.inputs, self.table.outputs = [], []
        self.number = len(file.model.subgraphs)
        file.model.subgraphs.append(self.table)

    def tensor(self, shape, dtype="float32", codes=None, name=None, axis=0, variable=False):
        tensor = schema.TensorT()
        tensor.name, tensor.shape = name or f"t{len(self.table.tensors)}", list(shape)
        tensor.type, tensor.isVariable = getattr(schema.TensorType, dtype.upper()), variable
        if codes:
            tensor.quantization = own = schema.QuantizationParametersT()
            own.scale = np.ravel(codes[0]).tolist()
            own.zeroPoint, own.quantizedDimension = [codes[1]] * len(own.scale), axis
        self.table.tensors.append(tensor)
        return Tensor(len(self.table.tensors) - 1)

    def input(self, *shape, name=None, **facts):
        name = name or "xyzuvw"[len(self.table.inputs)]
        self.table.inputs.append(self.tensor(shape, name=name, **facts))
        return self.table.inputs[-1]

    def constant(self, value, shape=None, dtype=None, **facts):
        if not isinstance(value, np.ndarray):
            value = np.array(value)
            value = value.astype({"f": "f4", "i": "i4"}.get(value.dtype.kind, value.dtype))
        buffer = schema.BufferT()
        buffer.data = np.frombuffer(value.tobytes(), np.uint8)
        self.file.model.buffers.append(buffer)
        number = self.tensor(shape or value.shape, dtype or value.dtype.name, **facts)
        self.table.tensors[number].buffer = len(self.file.model.buffers) - 1
        return number

    def weights(self, value, axis=0):
        """As int8, with a scale for each index of an axis, or one for None. Also the scales."""
        others = tuple(n for n in range(value.ndim) if n != axis)
        scale = np.abs(value).max(axis=others, keepdims=True) / 127
        codes = np.rint(value / scale).astype(np.int8)
        return self.constant(codes, codes=(scale, 0), axis=axis or 0), scale.ravel()

    def bias(self, value, scale, dtype="int32", **facts):
        return self.constant(np.rint(value / scale).astype(dtype), codes=(scale, 0), **facts)

    def op(self, kind, inputs, shape=(), options=None, outputs=None, custom=None, **facts):
        """`options` is the name of their table, and its fields."""
        code, operator = schema.OperatorCodeT(), schema.OperatorT()
        code.builtinCode = getattr(schema.BuiltinOperator, "CUSTOM" if custom is not None else kind)
        code.deprecatedBuiltinCode = min(code.builtinCode, 127)
        code.version = 2 if kind == "BROADCAST_TO" else 1
        if custom is not None:
            code.customCode, operator.customOptions = kind, list(custom)
        self.file.model.operatorCodes.append(code)
        operator.opcodeIndex = len(self.file.model.operatorCodes) - 1
        operator.inputs = [
            -1 if x is None else x if isinstance(x, Tensor) else self.constant(x) for x in inputs
        ]
        operator.outputs = [self.tensor(shape, **facts)] if outputs is None else outputs
        if options:
            table = getattr(schema, f"{options[0]}OptionsT")()
            assert vars(table).keys() >= options[1].keys()
            vars(table).update(options[1])
            operator.builtinOptions = table
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, f"{options[0]}Options")
        self.table.operators.append(operator)
        return operator.outputs[0] if outputs is None else outputs

    def gives(self, *outputs):
        self.table.outputs = list(outputs)
        return self.number


class Tensor(int):
    pass


class File(Graph):
    def __init__(self, seed=0):
        self.model, self.rng = schema.ModelT(), np.random.default_rng(seed)
        self.model.version, self.model.buffers = 3, [schema.BufferT()]
        self.model.subgraphs, self.model.operatorCodes = [], []
        super().__init__(self)

    def normal(self, *shape, deviation=1.0):
        return self.rng.normal(0, deviation, shape).astype(np.float32)

    def save(self, folder, *outputs, name="model.tflite"):
        self.gives(*(outputs or self.table.outputs))
        builder = flatbuffers.Builder()
        builder.Finish(self.model.Pack(builder), b"TFL3")
        (folder / name).write_bytes(builder.Output())
        return folder / name


def window(stride=1, padding=SAME, activation=0, **more):
    fields = {"strideW": stride, "strideH": stride, "padding": padding}
    return fields | {"fusedActivationFunction": activation, **more}


def classifier(f, dtype="int8", given=(0.031, 5), result=(1 / 256, -128), bias_axis=0):
    """Two convolutions whose ReLUs exist only as ranges, a dense layer and a softmax."""
    x, kind = f.input(1, 8, 8, 3, dtype=dtype, codes=given), {"dtype": "int8"}
    if dtype == "uint8":
        given = given[0], given[1] - 128
        x = f.op("QUANTIZE", [x], (1, 8, 8, 3), codes=given, **kind)
    weights, scales = f.weights(f.normal(8, 3, 3, 3, deviation=0.2))
    operands = [x, weights, f.bias(f.normal(8, deviation=0.2), scales * given[0])]
    x = f.op("CONV_2D", operands, (1, 4, 4, 8), ("Conv2D", window(2)), codes=(0.017, -128), **kind)
    weights, scales = f.weights(f.normal(1, 3, 3, 8, deviation=0.4), axis=3)
    operands = [x, weights, f.bias(f.normal(8, deviation=0.2), scales * 0.017, axis=bias_axis)]
    options = "DepthwiseConv2D", window(depthMultiplier=1)
    x = f.op("DEPTHWISE_CONV_2D", operands, (1, 4, 4, 8), options, codes=(0.021, -128), **kind)
    weights, scales = f.weights(f.normal(4, 128, deviation=0.15), axis=None)
    operands = [x, weights, f.bias(f.normal(4), scales * 0.021)]
    x = f.op("FULLY_CONNECTED", operands, (1, 4), codes=(0.06, -9), name="logits", **kind)
    options = "Softmax", {"beta": 1.0}
    x = f.op("SOFTMAX", [x], (1, 4), options, codes=(1 / 256, -128), name="scores", **kind)
    if (dtype, result) != ("int8", (1 / 256, -128)):
        x = f.op("QUANTIZE", [x], (1, 4), dtype=dtype, codes=result, name="result")
    return x


class LiteRt:
    """It keeps the file's state from one call to the next."""

    def __init__(self, path, kernels="BUILTIN_REF"):
        self.runtime = Interpreter(str(path), experimental_op_resolver_type=OpResolverType[kernels])
        self.runtime.allocate_tensors()
        self.runtime.reset_all_variables()
        self.inputs = self.runtime.get_input_details()
        self.outputs = self.runtime.get_output_details()

    def codes(self, sample):
        for port in self.inputs:
            self.runtime.set_tensor(port["index"], sample[port["name"]].astype(port["dtype"]))
        self.runtime.invoke()
        return {port["name"]: self.runtime.get_tensor(port["index"]) for port in self.outputs}

    def __call__(self, sample):
        given = dict(sample)
        for port in (port for port in self.inputs if port["quantization"][0]):
            (scale, zero), limits = port["quantization"], np.iinfo(port["dtype"])
            codes = np.rint(sample[port["name"]] / scale) + zero
            given[port["name"]] = codes.clip(limits.min, limits.max)
        results = self.codes(given)
        for port in (port for port in self.outputs if port["quantization"][0]):
            scale, zero = port["quantization"]
            results[port["name"]] = (results[port["name"]].astype(np.float32) - zero) * scale
        return results
