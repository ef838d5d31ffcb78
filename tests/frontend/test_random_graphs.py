"""For a long run, set HPTQ_RANDOM_GRAPHS to the number of graphs to import."""

import os

from hypothesis import given, settings

from hptq_tvm.frontend import check_import, read_model
from hptq_tvm.testing import float_outputs
from tests.frontend.random_graphs import build, plans, seeds

COUNT = int(os.environ.get("HPTQ_RANDOM_GRAPHS", 400))


@settings(max_examples=COUNT)
@given(seeds, plans)
def test_the_float_import_equals_onnxruntime(seed, plan):
    net, outputs = build(seed, plan)
    model = read_model(net.model(*outputs))
    check_import(model, net.sample, float_outputs(model.to_graph(), net.sample))
