"""The node tests of the `onnx` package. `pytest -s` prints the counts and the refusals."""

import warnings
from collections import Counter

import numpy as np
import onnx
import pytest
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases

from hptq_tvm import reference
from hptq_tvm.driver import Options, read_source
from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import read_model
from hptq_tvm.lowering import lower
from hptq_tvm.operators import hptq_converters
from hptq_tvm.pipeline import run_passes
from hptq_tvm.testing import float_outputs, quantized

#: These are also compiled with 16-bit tensors, and run by the integer reference.
OPERATORS = """
    IsInf IsNaN
    And ArgMin Attention Clip Div Einsum Equal Gather GatherElements GatherND Gemm Greater
    GreaterOrEqual GroupNormalization InstanceNormalization LayerNormalization Less LessOrEqual
    LpNormalization MatMul MeanVarianceNormalization Not OneHot Or Pow RMSNormalization Reciprocal
    ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMin ReduceProd ReduceSumSquare
    RotaryEmbedding Sqrt Trilu Where Xor ai.onnx.ml.ArrayFeatureExtractor ai.onnx.ml.Binarizer
"""
QUANTIZED = OPERATORS.split()
#: All their node tests give NaN or infinity as a sample, which is refused.
NOT_FINITE = {"IsInf", "IsNaN"}
#: No node test gives it an ArgMax's result. test_refusals.py does.
ONLY_OF_INDICES = {"Mod"}
#: An embedding's table has 8 bits, whose step is up to this share of its peak.
TOLERANCE = 2.0**-6


def as_array(value):
    return (
        numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else np.asarray(value)
    )


def with_constants(case, variables):
    """The case's model with all but some inputs made constant, and the sample for those."""
    model, sample = onnx.ModelProto(), {}
    model.CopyFrom(case.model)
    for position, given in enumerate(case.data_sets[0][0]):
        name, array = model.graph.input[position].name, as_array(given)
        if position in variables:
            sample[name] = array
        else:
            model.graph.initializer.append(numpy_helper.from_array(array, name))
    return model, sample


def integer_error(graph, sample):
    """The worst share of an output's peak by which the integer reference misses the float graph.

    Nothing clips, tensors have 16 bits unless they hold indices, and both have 8-bit weights.
    """
    graph = run_passes(graph, "fold-batch-norm")
    wide = {name: "int16" for name in graph.tensors if not graph.index_count(name)}
    graph = quantized(graph, wide, samples=[sample])
    exact = float_outputs(graph.update(node.quantized() for node in graph.nodes), sample)
    got = reference.run(lower(graph), sample)
    return max(np.abs(got[k] - x).max() / (np.abs(x).max() or 1) for k, x in exact.items())


def outcome(case, variables, in_integers):
    model, sample = with_constants(case, variables)
    try:
        graph = read_model(model).to_graph({name: array.shape for name, array in sample.items()})
        if in_integers:  # So the sample meets the checks that a compile makes.
            sample = {name: array.astype(np.float32) for name, array in sample.items()}
            graph, _, _ = read_source(model, {k: x[None] for k, x in sample.items()}, Options())
        with np.errstate(all="ignore"):
            results = float_outputs(graph, sample).values()
            error = integer_error(graph, sample) if in_integers else 0
    except HptqError as refusal:
        return "refused", " ".join(str(refusal).splitlines()[:2])
    for found, expected in zip(results, map(as_array, case.data_sets[0][1]), strict=True):
        rtol = {"float16": 4e-3, "bfloat16": 2e-2}.get(expected.dtype.name, 1e-3)
        whole, expected = expected.dtype.kind in "iub", expected.astype(np.float32)
        if found.shape != expected.shape or not np.allclose(found, expected, rtol, 1e-5, True):
            return "wrong", "in float"
        if error > (0 if whole else TOLERANCE):
            return "wrong", f"in integers, by {error:.2g}"
    return "matched", ""


@pytest.fixture(scope="module")
def outcomes():
    """For each case of one claimed operator: its operator, what became of it, and why."""
    found, converters = {}, hptq_converters()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for case in collect_testcases(None):
            (node, *others), inputs = case.model.graph.node, case.model.graph.input
            kind = f"{node.domain}.{node.op_type}".lstrip(".")
            tensors = all(value.type.HasField("tensor_type") for value in inputs)
            if others or kind not in converters or not tensors or not inputs:
                continue
            choices = {"": [0]}
            if len(free := range(len(inputs))[: converters[kind].variables]) > 1:
                choices[", no constant"] = free
            if kind in ("Div", "Gather", "Gemm", "MatMul", "Sub"):
                choices[", left constant"] = [1]
            for suffix, variables in choices.items():
                found[case.name + suffix] = (kind, *outcome(case, variables, kind in QUANTIZED))
    return found


def test_no_node_test_gives_a_wrong_result(outcomes):
    for name, (_, result, why) in outcomes.items():
        if result != "matched":
            print(name, result, why)
    print(dict(Counter(result for _, result, _ in outcomes.values())))
    assert [name for name, (_, result, _) in outcomes.items() if result == "wrong"] == []


def test_every_claimed_operator_matches_in_some_node_test(outcomes):
    tested = {kind for kind, _, _ in outcomes.values()}
    matched = {kind for kind, result, _ in outcomes.values() if result == "matched"}
    assert len(tested) > 70
    assert tested - matched <= NOT_FINITE | ONLY_OF_INDICES
    assert matched >= set(QUANTIZED) - NOT_FINITE


def test_no_valid_node_is_called_malformed(outcomes):
    assert [name for name, (_, _, why) in outcomes.items() if "does not fit its" in why] == []
