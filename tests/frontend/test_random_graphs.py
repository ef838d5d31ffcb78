"""For a long run, set HPTQ_RANDOM_GRAPHS to the number of graphs to import."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hptq_tvm import api
from hptq_tvm.frontend import check_import, read_model
from hptq_tvm.testing import float_outputs
from tests.frontend.random_graphs import build, plans, seeds

COUNT = int(os.environ.get("HPTQ_RANDOM_GRAPHS", 400))
ON_A_BOARD = pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")


@settings(max_examples=COUNT)
@given(seeds, plans)
def test_the_float_import_equals_onnxruntime(seed, plan):
    net, outputs = build(seed, plan)
    model = read_model(net.model(*outputs))
    check_import(model, net.sample, float_outputs(model.to_graph(), net.sample))


@pytest.mark.filterwarnings("ignore::hptq_tvm.errors.HptqWarning")
@pytest.mark.parametrize("target", ["host", "c", pytest.param("cortex-m4", marks=ON_A_BOARD)])
@settings(max_examples=COUNT // 20)
@given(seed=seeds, plan=plans, preset=st.sampled_from(["best", "paper"]))
def test_the_generated_code_equals_the_reference(tmp_path_factory, target, seed, plan, preset):
    net, outputs = build(seed, plan)
    x = net.sample["x"]
    samples = [{"x": net.normal(*x.shape) * np.abs(x).max()} for _ in range(16)]
    package = api.compile(
        net.model(*outputs),
        samples,
        output=tmp_path_factory.mktemp("random") / "package",
        target=target,
        options=api.Options(preset=preset),
    )
    inputs = [*samples[:3], {"x": x * 100}]  # the last one saturates
    found, expected = (api.run(package, inputs, reference=flag).outputs for flag in (False, True))
    for name in outputs:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)
