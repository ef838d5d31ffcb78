"""Each operator's imported float graph computes what LiteRT does."""

import struct

import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema

from hptq_tflite.translator import RULES
from hptq_tvm import api, ir, plugins
from hptq_tvm.calibration import Executor
from hptq_tvm.frontend import decompose
from tests.plugins.tflite.files import RELU, RELU6, SAME, TANH, VALID, File, Graph, LiteRt, window

CASES = {}
PICTURE, ROWS = (1, 6, 7, 4), (2, 3, 4)


def case(function):
    CASES[function.__name__] = function
    return function


def positive(f, x, shape=ROWS):
    return f.op("ADD", [f.op("ABS", [x], shape), 0.5], shape, ("Add", {}))


def number(f, truth, shape=ROWS):
    return f.op("CAST", [truth], shape)


@case
def convolutions(f):
    x, fields = f.input(*PICTURE), {"dilationWFactor": 2, "dilationHFactor": 3}
    for shape, options in (
        ((1, 3, 4, 5), window(2, activation=RELU6)),
        ((1, 4, 6, 5), window(padding=VALID, activation=2)),
        ((1, 6, 7, 5), window(**fields)),
        ((1, 3, 4, 5), window(2, **fields)),
    ):
        yield f.op("CONV_2D", [x, f.normal(5, 3, 2, 4), f.normal(5)], shape, ("Conv2D", options))
    yield f.op(
        "CONV_2D", [x, f.normal(6, 1, 1, 2), f.normal(6)], (1, 3, 4, 6), ("Conv2D", window(2))
    )
    options = "DepthwiseConv2D", window(2, activation=RELU, depthMultiplier=2)
    yield f.op("DEPTHWISE_CONV_2D", [x, f.normal(1, 3, 3, 8), f.normal(8)], (1, 3, 4, 8), options)
    operands = [f.input(1, 4, 3, 3, 2), f.normal(2, 3, 3, 2, 3), f.normal(3)]
    yield f.op("CONV_3D", operands, (1, 2, 3, 3, 3), ("Conv3D", window(strideD=2)))


@case
def transposed_convolutions(f):
    x = f.input(1, 3, 4, 2)
    for taps, padding, size in (
        (3, SAME, (6, 8)),
        (3, SAME, (5, 7)),
        (4, SAME, (6, 8)),
        (3, VALID, (7, 9)),
        (3, VALID, (8, 10)),
        (1, SAME, (6, 8)),
    ):
        operands = [[1, *size, 3], f.normal(3, taps, taps, 2), x, f.normal(3)]
        yield f.op("TRANSPOSE_CONV", operands, (1, *size, 3), ("TransposeConv", window(2, padding)))


@case
def products(f):
    x, y = f.input(*ROWS), f.input(*ROWS)
    yield f.op("FULLY_CONNECTED", [x, f.normal(5, 12), None], (2, 5))
    options = "FullyConnected", {"keepNumDims": True, "fusedActivationFunction": RELU}
    yield f.op("FULLY_CONNECTED", [x, f.normal(5, 4), f.normal(5)], (2, 3, 5), options)
    yield f.op("BATCH_MATMUL", [x, y], (2, 3, 3), ("BatchMatMul", {"adjY": True}))
    yield f.op("BATCH_MATMUL", [x, f.normal(3, 2)], (2, 4, 2), ("BatchMatMul", {"adjX": True}))


@case
def pools(f):
    x, size = f.input(*PICTURE), {"filterWidth": 3, "filterHeight": 2}
    for kind in ("AVERAGE_POOL_2D", "MAX_POOL_2D", "L2_POOL_2D"):
        yield f.op(kind, [x], (1, 3, 4, 4), ("Pool2D", window(2, **size)))
        yield f.op(kind, [x], (1, 5, 5, 4), ("Pool2D", window(1, VALID, RELU, **size)))


@case
def resizes(f):
    x = f.input(*PICTURE)
    for kind, table in (
        ("RESIZE_BILINEAR", "ResizeBilinear"),
        ("RESIZE_NEAREST_NEIGHBOR", "ResizeNearestNeighbor"),
    ):
        for fields in ({}, {"alignCorners": True}, {"halfPixelCenters": True}):
            for size in ([12, 13], [4, 5]):
                yield f.op(kind, [x, size], (1, *size, 4), (table, fields))


@case
def blocks(f):
    x = f.input(1, 4, 6, 4)
    yield f.op("DEPTH_TO_SPACE", [x], (1, 8, 12, 1), ("DepthToSpace", {"blockSize": 2}))
    yield f.op("SPACE_TO_DEPTH", [x], (1, 2, 3, 16), ("SpaceToDepth", {"blockSize": 2}))
    y = f.input(2, 4, 5, 3)
    yield (z := f.op("SPACE_TO_BATCH_ND", [y, [2, 3], [[1, 1], [0, 1]]], (12, 3, 2, 3)))
    yield f.op("BATCH_TO_SPACE_ND", [z, [3, 2], [[0, 2], [1, 0]]], (2, 7, 3, 3))


@case
def functions(f):
    x = f.input(*ROWS)
    plain = (
        "ABS COS ELU EXP HARD_SWISH LOGISTIC LOG_SOFTMAX NEG RELU RELU6 RELU_0_TO_1 RELU_N1_TO_1"
    )
    for kind in (*plain.split(), "SIN", "SIGN", "SQUARE", "TANH"):
        yield f.op(kind, [x], ROWS)
    for kind in ("LOG", "SQRT", "RSQRT"):
        yield f.op(kind, [positive(f, x)], ROWS)
    yield f.op("POW", [positive(f, x), 1.5], ROWS)
    yield f.op("LEAKY_RELU", [x], ROWS, ("LeakyRelu", {"alpha": 0.3}))
    yield f.op("PRELU", [x, f.normal(1, 4)], ROWS)
    yield f.op("SOFTMAX", [x], ROWS, ("Softmax", {"beta": 0.5}))
    yield f.op("L2_NORMALIZATION", [x], ROWS, ("L2Norm", {}))
    for approximate in (False, True):
        yield f.op("GELU", [x], ROWS, ("Gelu", {"approximate": approximate}))


@case
def arithmetic(f):
    x, y = f.input(*ROWS), f.input(3, 1)
    for kind in ("ADD", "SUB", "MUL"):
        yield f.op(kind, [x, y], ROWS, (kind.title(), {"fusedActivationFunction": RELU6}))
    for kind in ("MAXIMUM", "MINIMUM", "SQUARED_DIFFERENCE"):
        yield f.op(kind, [x, y], ROWS)
    yield f.op("DIV", [y, positive(f, x)], ROWS, ("Div", {}))
    yield f.op("ADD_N", [x, f.op("TANH", [x], ROWS), x], ROWS)


@case
def choices(f):
    x, y = f.input(*ROWS), f.input(*ROWS)
    kinds = ["LESS", "LESS_EQUAL", "GREATER", "GREATER_EQUAL", "EQUAL", "NOT_EQUAL"]
    tests = [f.op(kind, [x, y], ROWS, dtype="bool") for kind in kinds]
    tests.append(other := f.op("GREATER", [x, 0.3], ROWS, dtype="bool"))
    tests += [
        f.op(kind, [tests[0], other], ROWS, dtype="bool") for kind in ("LOGICAL_AND", "LOGICAL_OR")
    ]
    tests.append(f.op("LOGICAL_NOT", [other], ROWS, dtype="bool"))
    yield from (number(f, test) for test in tests)
    yield f.op("SELECT_V2", [tests[0], x, 2.0], ROWS)
    yield f.op("SELECT", [[True, False], x, y], ROWS)
    for kind in ("REDUCE_ANY", "REDUCE_ALL"):
        yield number(f, f.op(kind, [other, [0]], (3, 4), ("Reducer", {}), dtype="bool"), (3, 4))


@case
def reductions(f):
    x = f.input(*ROWS)
    for kind in ("MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN", "REDUCE_PROD"):
        yield f.op(kind, [x, [0, -1, 2]], (3,), ("Reducer", {}))
        yield f.op(kind, [x, 1], (2, 1, 4), ("Reducer", {"keepDims": True}))
    for fields in ({}, {"exclusive": True}, {"reverse": True, "exclusive": True}):
        yield f.op("CUMSUM", [x, 1], ROWS, ("Cumsum", fields))


@case
def indices(f):
    x, whole = f.input(5, 12), {"dtype": "int32"}
    best = f.op("ARG_MAX", [x, 1], (5,), ("ArgMax", {"outputType": 2}), **whole)
    yield f.op("ARG_MIN", [x, 0], (12,), ("ArgMin", {"outputType": 4}), dtype="int64")
    yield (row := f.op("FLOOR_DIV", [best, 4], (5,), **whole))
    yield (column := f.op("FLOOR_MOD", [best, 4], (5,), **whole))
    places = f.op("PACK", [row, column], (5, 2), ("Pack", {"valuesCount": 2, "axis": 1}), **whole)
    yield f.op("GATHER_ND", [f.input(3, 4, 2), places], (5, 2))
    yield f.op("GATHER", [x, best], (5, 5), ("Gather", {"axis": 1}))
    yield f.op("GATHER", [x, best], (5,), ("Gather", {"axis": 1, "batchDims": 1}))
    yield f.op("EMBEDDING_LOOKUP", [best, f.normal(12, 3)], (5, 3))
    yield f.op("ONE_HOT", [row, 3, 2.0, -1.0], (5, 3), ("OneHot", {"axis": -1}))


@case
def slices(f):
    x = f.input(4, 5, 6)
    for begin, end, steps, masks, shape in (
        ([1, 0, -1], [3, 0, 0], [1, 2, -2], {"endMask": 2}, (2, 3, 3)),
        ([-1, 2], [0, 3], [1, 1], {"shrinkAxisMask": 3}, (6,)),
        ([0, 0, 1], [0, 0, 4], [1, 1, 1], {"ellipsisMask": 1, "newAxisMask": 2}, (4, 5, 1, 3)),
        ([0, 9], [0, 1], [-1, -1], {"beginMask": 3, "endMask": 1}, (4, 3, 6)),
        ([1, 1, 2], [2, 2, 3], [1, 1, 1], {"offset": True}, (2, 2, 3)),
    ):
        yield f.op("STRIDED_SLICE", [x, begin, end, steps], shape, ("StridedSlice", masks))
    yield f.op("SLICE", [x, [1, 0, 2], [2, -1, 3]], (2, 5, 3))
    parts = [f.tensor((4, 5, 2)) for _ in range(3)]
    yield from f.op("SPLIT", [-1, x], options=("Split", {"numSplits": 3}), outputs=parts)
    parts = [f.tensor((4, length, 6)) for length in (1, 2, 2)]
    yield from f.op(
        "SPLIT_V", [x, [1, -1, 2], 1], options=("SplitV", {"numSplits": 3}), outputs=parts
    )
    parts = [f.tensor((5, 6)) for _ in range(4)]
    yield from f.op("UNPACK", [x], options=("Unpack", {"num": 4}), outputs=parts)


@case
def moves(f):
    x, y, widths = f.input(*ROWS), f.input(*ROWS), [[0, 1], [2, 0], [1, 2]]
    yield f.op("PAD", [x, widths], (3, 5, 7))
    yield f.op("PADV2", [x, widths, 1.5], (3, 5, 7))
    for mode in (0, 1):
        yield f.op("MIRROR_PAD", [x, widths], (3, 5, 7), ("MirrorPad", {"mode": mode}))
    yield f.op("CONCATENATION", [x, y], (2, 6, 4), ("Concatenation", {"axis": -2}))
    yield f.op("TRANSPOSE", [x, [2, 0, 1]], (4, 2, 3))
    yield f.op("REVERSE_V2", [x, [1]], ROWS)
    yield f.op("REVERSE_SEQUENCE", [x, [4, 2]], ROWS, ("ReverseSequence", {"seqDim": 2}))
    yield f.op("TILE", [x, [1, 2, 1]], (2, 6, 4))
    yield (wide := f.op("EXPAND_DIMS", [x, -2], (2, 3, 1, 4)))
    yield f.op("SQUEEZE", [wide], ROWS, ("Squeeze", {}))
    yield f.op("RESHAPE", [x], (6, 4), ("Reshape", {"newShape": [-1, 4]}))
    yield f.op("DYNAMIC_UPDATE_SLICE", [x, f.input(1, 2, 2), [1, 5, 1]], ROWS)


@case
def shapes(f):
    x, whole = f.input(3, 1), {"dtype": "int32"}
    own = f.op("SHAPE", [x], (2,), ("Shape", {"outType": 2}), **whole)
    shape = f.op("BROADCAST_ARGS", [own, [1, 4]], (2,), **whole)
    yield f.op("BROADCAST_TO", [x, shape], (3, 4))
    steps = f.op("RANGE", [-3, f.op("RANK", [x], **whole), 2], (3,), **whole)
    halves = number(f, f.op("FLOOR_DIV", [steps, 2], (3,), **whole), (3,))
    rounded = [f.op(kind, [[0.5, 1.5, -1.2]], (3,)) for kind in ("FLOOR", "CEIL", "ROUND")]
    for term in (
        f.op("FILL", [shape, 0.5], (3, 4)),
        f.op("ZEROS_LIKE", [x], (3, 1)),
        halves,
        *rounded,
    ):
        yield f.op("ADD", [x, term], (3, 3), ("Add", {}))


@case
def packed_weights(f):
    x, dense = f.input(1, 8), f.normal(4, 8) * (f.normal(4, 2) > 0).repeat(4, axis=1)
    half = f.op("DEQUANTIZE", [dense.astype(np.float16)], (4, 8))
    yield f.op("FULLY_CONNECTED", [x, half, None], (1, 4))
    rows, blocks = np.nonzero(dense[:, ::4])
    sparse = f.constant(dense.reshape(4, 2, 4)[rows, blocks], shape=(4, 8))
    f.table.tensors[sparse].sparsity = own = schema.SparsityParametersT()
    own.traversalOrder, own.blockMap = [0, 1, 2], [1]
    own.dimMetadata = [schema.DimensionMetadataT() for _ in range(3)]
    own.dimMetadata[0].denseSize = own.dimMetadata[2].denseSize = 4
    level = own.dimMetadata[1]
    level.format, level.arraySegmentsType, level.arrayIndicesType = 1, 1, 3
    level.arraySegments, level.arrayIndices = schema.Int32VectorT(), schema.Uint8VectorT()
    level.arraySegments.values, level.arrayIndices.values = (
        np.searchsorted(rows, range(5)).tolist(),
        blocks.tolist(),
    )
    yield f.op("FULLY_CONNECTED", [x, f.op("DENSIFY", [sparse], (4, 8)), None], (1, 4))
    nibbles = f.constant(f.rng.integers(0, 256, 16, np.uint8), (4, 8), "int4", codes=(0.2, 0))
    yield f.op("FULLY_CONNECTED", [x, f.op("DEQUANTIZE", [nibbles], (4, 8)), None], (1, 4))


def lstm_weights(f, width, units=5, outputs=None, coupled=False, peepholes=False):
    """The 17 inputs from the first weights to the projection's bias."""

    def gates(*shape):
        return [None if coupled and not n else f.normal(*shape, deviation=0.6) for n in range(4)]

    holes = gates(units)[:3] if peepholes else [None] * 3
    projection = [f.normal(outputs, units), f.normal(outputs)] if outputs else [None] * 2
    return [
        *gates(units, width),
        *gates(units, outputs or units),
        *holes,
        *gates(units),
        *projection,
    ]


def variables(f, *lengths):
    return [f.tensor((1, length), variable=True) for length in lengths]


@case
def lstms(f):
    x, fields = f.input(1, 4, 3), {"fusedActivationFunction": TANH, "cellClip": 0.7}
    operands = [x, *lstm_weights(f, 3), *variables(f, 5, 5), *[None] * 4]
    yield f.op(
        "UNIDIRECTIONAL_SEQUENCE_LSTM", operands, (1, 4, 5), ("UnidirectionalSequenceLSTM", fields)
    )
    weights, norms = lstm_weights(f, 3, 5, 2, coupled=True, peepholes=True), f.normal(3, 5)
    operands = [f.input(4, 1, 3), *weights, *variables(f, 2, 5), None, *norms]
    options = "UnidirectionalSequenceLSTM", fields | {"timeMajor": True, "projClip": 0.8}
    yield f.op("UNIDIRECTIONAL_SEQUENCE_LSTM", operands, (4, 1, 2), options)
    operands = [f.input(1, 3), *lstm_weights(f, 3, peepholes=True), *variables(f, 5, 5)]
    yield f.op("LSTM", operands, (1, 5), ("LSTM", fields))
    operands = [x, *lstm_weights(f, 3), *lstm_weights(f, 3), *variables(f, 5, 5, 5, 5), *[None] * 9]
    options = "BidirectionalSequenceLSTM", fields | {"mergeOutputs": True, "timeMajor": False}
    yield f.op("BIDIRECTIONAL_SEQUENCE_LSTM", operands, (1, 4, 10), options)


@case
def rnns(f):
    x, step, fields = f.input(1, 4, 3), f.input(1, 3), {"fusedActivationFunction": TANH}

    def weights():
        return [f.normal(5, 3), f.normal(5, 5, deviation=0.4), f.normal(5), *variables(f, 5)]

    yield f.op("RNN", [step, *weights()], (1, 5), ("RNN", fields))
    yield f.op("UNIDIRECTIONAL_SEQUENCE_RNN", [x, *weights()], (1, 4, 5), ("SequenceRNN", fields))
    operands, results = (
        [x, *weights(), *weights(), *[None] * 3],
        [f.tensor((1, 4, 5)) for _ in "ab"],
    )
    yield from f.op(
        "BIDIRECTIONAL_SEQUENCE_RNN", operands, (), ("BidirectionalSequenceRNN", fields), results
    )
    for rank in (1, 2):
        operands = [step, f.normal(6, 3), f.normal(6, 4), f.normal(6 // rank), *variables(f, 24)]
        yield f.op(
            "SVDF",
            operands,
            (1, 6 // rank),
            ("SVDF", {"rank": rank, "fusedActivationFunction": RELU}),
        )


def handle(graph, name):
    return graph.op("VAR_HANDLE", [], (), ("VarHandle", {"sharedName": name}), dtype="resource")


@case
def resource_variables(f):
    start = Graph(f)
    start.op("ASSIGN_VARIABLE", [handle(start, "cache"), np.zeros((3, 2), np.float32)], outputs=[])
    start.op("ASSIGN_VARIABLE", [handle(start, "mean"), f.normal(1, 2)], outputs=[])
    f.op("CALL_ONCE", [], (), ("CallOnce", {"initSubgraphIndex": start.number}), outputs=[])
    x, cache, mean = f.input(1, 2), handle(f, "cache"), handle(f, "mean")
    yield (
        recent := f.op(
            "CONCATENATION",
            [f.op("READ_VARIABLE", [cache], (3, 2)), x],
            (4, 2),
            ("Concatenation", {}),
        )
    )
    f.op("ASSIGN_VARIABLE", [cache, f.op("SLICE", [recent, [1, 0], [3, 2]], (3, 2))], outputs=[])
    kept = f.op("MUL", [f.op("READ_VARIABLE", [mean], (1, 2)), 0.5], (1, 2), ("Mul", {}))
    f.op("ASSIGN_VARIABLE", [mean, f.op("ADD", [kept, x], (1, 2), ("Add", {}))], outputs=[])
    yield f.op("TANH", [f.op("READ_VARIABLE", [mean], (1, 2))], (1, 2))


def loop(f, append):
    """A simple recurrent layer that gives all its steps, as the converter writes one."""
    shapes, whole = [(), (1, 3), (5, 1, 3), (5, 1, 3)], {"dtype": "int32"}

    def carried(graph, make):
        return [make(graph)(shape, **({} if shape else whole)) for shape in shapes]

    test, body = Graph(f), Graph(f)
    for graph in (test, body):
        graph.table.inputs = carried(graph, lambda own: own.tensor)
    test.gives(test.op("LESS", [test.table.inputs[0], 5], dtype="bool"))
    i, h, rows, xs = body.table.inputs
    x = body.op("GATHER", [xs, i], (1, 3), ("Gather", {}))
    total = body.op(
        "ADD",
        [x, body.op("FULLY_CONNECTED", [h, f.normal(3, 3), None], (1, 3))],
        (1, 3),
        ("Add", {}),
    )
    h, following = (
        body.op("TANH", [total], (1, 3)),
        body.op("ADD", [i, 1], (), ("Add", {}), **whole),
    )

    def place(index, rest):
        first = body.op("RESHAPE", [index, [1]], (1,), **whole)
        return body.op("CONCATENATION", [first, [rest] * 2], (3,), ("Concatenation", {}), **whole)

    row = body.op("RESHAPE", [h, [1, 1, 3]], (1, 1, 3))
    body.gives(following, h, append(body, rows, row, place, i, following), xs)
    options = "While", {"condSubgraphIndex": test.number, "bodySubgraphIndex": body.number}
    zeros = [np.zeros(shape, np.float32) for shape in shapes[1:3]]
    return f.op(
        "WHILE", [0, *zeros, f.input(5, 1, 3)], (), options, carried(f, lambda own: own.tensor)
    )[1:3]


@case
def loop_that_concatenates(f):
    def append(body, rows, row, place, i, following):
        before = body.op("SLICE", [rows, [0, 0, 0], place(i, -1)], (1, 1, 1))
        after = body.op("SLICE", [rows, place(following, 0), [-1, -1, -1]], (1, 1, 3))
        body.table.tensors[before].shapeSignature = [-1, -1, -1]
        body.table.tensors[after].shapeSignature = [-1, 1, 3]
        return body.op("CONCATENATION", [before, row, after], (5, 1, 3), ("Concatenation", {}))

    return loop(f, append)


@case
def loop_that_updates(f):
    def append(body, rows, row, place, i, _):
        return body.op("DYNAMIC_UPDATE_SLICE", [rows, row, place(i, 0)], (5, 1, 3))

    return loop(f, append)


@case
def branches(f):
    x, sides = f.input(*ROWS), []
    for kind in ("TANH", "EXP"):
        sides.append((graph := Graph(f)).gives(graph.op(kind, [graph.input(*ROWS)], ROWS)))
    options = "If", {"thenSubgraphIndex": sides[0], "elseSubgraphIndex": sides[1]}
    yield from (f.op("IF", [[truth], x], ROWS, options) for truth in (True, False))
    yield f.op("STABLEHLO_COMPOSITE", [x], ROWS)
    own, operator = schema.StableHLOCompositeOptionsT(), f.table.operators[-1]
    own.name, own.decompositionSubgraphIndex, own.compositeAttributes = "acme.exp", sides[1], [0]
    operator.builtinOptions2, operator.builtinOptions2Type = (
        own,
        schema.BuiltinOptions2.StableHLOCompositeOptions,
    )


def assert_imports(f, path, kernels="BUILTIN_WITHOUT_DEFAULT_DELEGATES", tolerance=2e-5):
    runtime, graph = LiteRt(path, kernels), decompose(api.optimize(path))
    assert not any("not compared" in note for note in graph.notes)
    steps = [{x["name"]: f.normal(*x["shape"]) for x in runtime.inputs} for _ in range(6)]
    for sample, trace in zip(steps, Executor(graph).trace_steps(steps), strict=True):
        got = {port.name: port.from_tensor(trace[port.tensor]) for port in graph.plain_outputs}
        for name, expected in runtime(sample).items():
            assert got[name].shape == expected.shape, name
            np.testing.assert_allclose(got[name], expected, 1e-4, tolerance, err_msg=name)
    return graph


@pytest.mark.parametrize("name", CASES)
def test_the_import_computes_what_litert_does(name, tmp_path):
    f = File()
    assert_imports(f, f.save(tmp_path, *CASES[name](f)))


def test_every_operator_with_a_rule_has_a_case():
    numbers = set()
    for build in CASES.values():
        list(build(f := File()))
        numbers |= {code.builtinCode for code in f.model.operatorCodes}
    missing = {name for name in RULES if getattr(schema.BuiltinOperator, name) not in numbers}
    assert missing == {"QUANTIZE", "FAKE_QUANT", "LOCAL_RESPONSE_NORMALIZATION"}  # Tested apart.


def test_a_loop_is_one_scan(tmp_path):
    f = File()
    graph = api.optimize(f.save(tmp_path, *loop_that_concatenates(f)))
    assert [node.steps for node in graph.of_type(ir.Repeating)] == [5]


@pytest.mark.filterwarnings("ignore:.*cannot stand in")
def test_a_fake_quantization_keeps_its_nudged_range(tmp_path):
    f, fields = File(), {"min": -0.33, "max": 0.9, "numBits": 8}
    y = f.op("FAKE_QUANT", [f.op("TANH", [f.input(*ROWS)], ROWS)], ROWS, ("FakeQuant", fields))
    assert_imports(f, f.save(tmp_path, y), tolerance=0.51 * 1.23 / 255)


def test_a_plugins_converter_serves_a_tflite_operator(tmp_path, request):
    f, fields = File(), {"radius": 1, "bias": 1.5, "alpha": 0.3, "beta": 0.75}
    y = f.op(
        "LOCAL_RESPONSE_NORMALIZATION",
        [f.input(*PICTURE)],
        PICTURE,
        ("LocalResponseNormalization", fields),
    )
    with plugins.using(str(request.config.rootpath / "examples/operators/lrn.py")):
        assert_imports(f, f.save(tmp_path, y))


@pytest.mark.parametrize(("padding", "size"), [(1, (6, 8)), (2, (7, 9))])
def test_mediapipes_transposed_convolution_is_read(padding, size, tmp_path):
    f = File()
    operands, options = (
        [f.input(1, 3, 4, 2), f.normal(3, 3, 3, 2), f.normal(3)],
        struct.pack("<3i", padding, 2, 2),
    )
    y = f.op("Convolution2DTransposeBias", operands, (1, *size, 3), custom=options)
    assert_imports(f, f.save(tmp_path, y), "BUILTIN")
