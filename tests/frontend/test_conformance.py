"""The node tests of the `onnx` package. `pytest -s` prints the counts and the refusals."""

import warnings
from collections import Counter

import numpy as np
import onnx
import pytest
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases

from hptq_tvm.errors import HptqError
from hptq_tvm.frontend import read_model
from hptq_tvm.operators import hptq_converters
from hptq_tvm.testing import float_outputs

BOTH_SIDES = ("Add", "Concat", "Max", "Mean", "Min", "Mul", "Sub", "Sum")
#: Their node tests all give a tensor of constants where hptq takes only a scalar.
ONLY_IN_CHAINS = {"Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Where"}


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


def outcome(case, variables):
    model, sample = with_constants(case, variables)
    try:
        graph = read_model(model).to_graph({name: array.shape for name, array in sample.items()})
    except HptqError as error:
        return "refused", " ".join(str(error).splitlines()[:2])
    with np.errstate(all="ignore"):
        results = float_outputs(graph, sample).values()
    for found, expected in zip(results, map(as_array, case.data_sets[0][1]), strict=True):
        rtol = {"float16": 4e-3, "bfloat16": 2e-2}.get(expected.dtype.name, 1e-3)
        expected = expected.astype(np.float32)
        if found.shape != expected.shape or not np.allclose(found, expected, rtol, 1e-5, True):
            return "wrong", ""
    return "matched", ""


@pytest.fixture(scope="module")
def outcomes():
    """For each case of one claimed operator: its operator, what became of it, and why."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cases = collect_testcases(None)
    found = {}
    for case in cases:
        nodes, inputs = case.model.graph.node, case.model.graph.input
        tensors = all(value.type.HasField("tensor_type") for value in inputs)
        if len(nodes) == 1 and nodes[0].op_type in hptq_converters() and tensors and inputs:
            kind = nodes[0].op_type
            found[case.name] = (kind, *outcome(case, [0]))
            if kind in BOTH_SIDES:
                found[f"{case.name}, no constant"] = (kind, *outcome(case, range(len(inputs))))
            if kind in ("Div", "Gemm", "MatMul", "Sub"):
                found[f"{case.name}, left constant"] = (kind, *outcome(case, [1]))
    return found


def test_no_node_test_gives_a_wrong_result(outcomes):
    for name, (_, result, why) in outcomes.items():
        if result == "refused":
            print(name, why)
    print(dict(Counter(result for _, result, _ in outcomes.values())))
    assert [name for name, (_, result, _) in outcomes.items() if result == "wrong"] == []


def test_every_claimed_operator_matches_in_some_node_test(outcomes):
    tested = {kind for kind, _, _ in outcomes.values()}
    matched = {kind for kind, result, _ in outcomes.values() if result == "matched"}
    assert len(tested) > 70
    assert tested - matched <= ONLY_IN_CHAINS


def test_no_valid_node_is_called_malformed(outcomes):
    assert [name for name, (_, _, why) in outcomes.items() if "does not fit its" in why] == []
