import pytest

from hptq_tvm import reference
from hptq_tvm.calibration import sqnr
from hptq_tvm.lowering import lower
from hptq_tvm.pipeline import parse_pipeline, preset_passes
from hptq_tvm.testing import (
    assert_keeps_float_function,
    float_trace,
    integer,
    random_samples,
    small_network,
)
from tests.plugins.stages.running import run

STAGES = (
    "fold-batch-norm,fuse-residuals,collect-statistics,remove-outliers,activation-thresholds,"
    "shift-negative,equalize,weight-thresholds,correct-bias"
)


def test_the_preset_runs_the_stages_in_the_papers_order():
    assert ",".join(step.name for step in preset_passes("paper")).startswith(STAGES)


@pytest.mark.parametrize("text", [STAGES, STAGES.replace("fuse-residuals,", "")])
def test_the_stages_beat_thresholds_at_which_nothing_clips(text):
    graph = small_network()
    logits, samples = graph.nodes[-1].input, random_samples(graph, 64)
    exact = [float_trace(graph, sample)[logits] for sample in samples]

    def fidelity(model):
        traces = (reference.trace(model, reference.quantize_inputs(model, s)) for s in samples)
        return sqnr(exact, (model[logits].grid.decode(trace[logits]) for trace in traces))

    quantized = run(graph, text, samples)
    assert_keeps_float_function(graph, quantized)
    plain = integer(run(graph, "fold-batch-norm"), samples=samples)
    assert fidelity(lower(quantized)) > fidelity(plain) + 6  # a whole bit


@pytest.mark.parametrize(
    "text",
    [
        "correct-bias",
        "correct-bias{subtract=true}",
        "equalize{enabled=true}",
        "equalize{enabled=true limit=inf}",
        "remove-outliers{z=7 outputs=true}",
    ],
)
def test_pipeline_text_shows_a_departure_only_where_it_is_set(text):
    assert [str(step) for step in parse_pipeline(text)] == [text]
