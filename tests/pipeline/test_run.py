from dataclasses import dataclass, replace

import pytest
import tvm

from hptq_tvm import ir
from hptq_tvm.data import load_samples
from hptq_tvm.errors import HptqError
from hptq_tvm.pipeline import (
    Instruments,
    Pass,
    PassFailure,
    calibrating_on,
    parse_pipeline,
    preset_passes,
    run_passes,
)
from hptq_tvm.testing import integer, random_samples, small_network


@dataclass(frozen=True)
class Faulty(Pass):
    name = "faulty"
    how: str = "crash"

    def apply(self, graph):
        if self.how == "refuse":
            raise HptqError("no, thanks")
        return replace(graph, nodes=graph.nodes[1:]) if self.how == "break" else 1 / 0


def samples_for(graph):
    return load_samples(random_samples(graph, 8), {port.name: port.shape for port in graph.inputs})


def test_the_history_says_what_each_pass_changed():
    graph = run_passes(small_network(), "fold-batch-norm")
    assert graph.history[0].text == "fold-batch-norm"
    assert graph.history[0].changes[0] == "removed 2 layers"


def test_instruments_print_the_ir_and_the_times_of_our_passes_alone():
    printed = []
    instruments = Instruments(
        ("fold-batch-norm",), ("collect-statistics",), False, True, printed.append
    )
    with calibrating_on(samples_for(small_network())):
        run_passes(small_network(), "fold-batch-norm,collect-statistics", instruments)
    before, after, times = printed
    assert "IR before fold-batch-norm" in before and "hptq.affine" in before
    assert "// seen" in after and "hptq.affine" not in after
    assert [line.split()[-1] for line in times.splitlines()[1:]] == [
        "fold-batch-norm",
        "collect-statistics",
        "total",
    ]


def test_a_pass_in_the_wrong_place_says_what_it_needs():
    with pytest.raises(
        HptqError, match=r"'activation-thresholds' needs statistics .*collect-statistics"
    ):
        run_passes(small_network(), "fold-batch-norm,activation-thresholds")
    lowered = integer(run_passes(small_network(), "fold-batch-norm"))
    with pytest.raises(HptqError, match="already lowered"):
        run_passes(lowered, "equalize")


def test_a_pass_that_needs_samples_says_how_to_give_them():
    with pytest.raises(HptqError, match="-c DATA"):
        run_passes(small_network(), "collect-statistics")


@pytest.mark.parametrize(
    ("how", "message"), [("crash", "crashed: ZeroDivisionError"), ("break", "left invalid IR")]
)
def test_a_faulty_pass_is_named_and_leaves_the_ir_that_it_was_given(
    how, message, tmp_path, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(PassFailure, match=f"'faulty' {message}"):
        run_passes(small_network(), [*parse_pipeline("fold-batch-norm"), Faulty(how)])
    (saved,) = tmp_path.glob("*/before.hptq")
    assert [step.text for step in ir.load(saved).history] == ["fold-batch-norm"]


def test_a_refusal_is_not_a_crash():
    with pytest.raises(HptqError, match=r"^no, thanks$"):
        run_passes(small_network(), [Faulty("refuse")])


def test_the_passes_run_in_a_plain_sequential_and_obey_its_context():
    graph = small_network()
    sequence = tvm.transform.Sequential([step.to_tvm() for step in preset_passes("paper")])
    with calibrating_on(samples_for(graph)), tvm.transform.PassContext(disabled_pass=["equalize"]):
        result = ir.from_module(sequence(ir.to_module(graph)))
    assert ir.Level.QUANTIZED in result.level
    assert len(result.history) == len(preset_passes("paper")) - 1
