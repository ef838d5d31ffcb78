"""A mask sets no range, and what it hides stays hidden. onnxruntime gives the expected values."""

import numpy as np
import pytest

from hptq_tvm import backend, ir, reference
from hptq_tvm.driver.masks import with_sampled_masks
from hptq_tvm.errors import HptqError, HptqWarning
from hptq_tvm.frontend import read_model
from hptq_tvm.lowering import lower
from hptq_tvm.target import load_target
from hptq_tvm.testing import assert_equals_reference, float_outputs
from tests.plugins.refine.running import decibels, preset, run

from . import masked_models as models
from .masked_models import CONSTANT, GATED, GATES, HIDDEN, dense, mask, softmax
from .network import Network

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = [-1e4, -1e9, -3.4e38, -np.inf]
NARROW = ("best", ("widen-tails", "widen-sensitive"))


class Case:
    """A model, samples for it, and its graph once the samples have been asked too."""

    def __init__(self, make, level, change=lambda sample: sample, opset=19):
        self.net, self.level = Network(opset), level
        make(self.net, level)
        self.model = read_model(self.net.model())
        self.calibration = list(map(change, self.samples(48, 0)))
        self.imported = self.model.to_graph()
        self.graph = with_sampled_masks(self.imported, self.calibration)

    def samples(self, count, seed, spread=1):
        rng, samples = np.random.default_rng(seed), []
        for _ in range(count):
            there = np.arange(6)[None] < rng.integers(2, 7)
            known = {"mask": there, "added": mask(~there, self.level)}
            samples.append(
                {
                    name: np.float32(known.get(name, spread * rng.uniform(-2, 2, value.shape)))
                    for name, value in self.net.sample.items()
                }
            )
        return samples

    def results(self, compute, samples):
        return np.stack([next(iter(compute(sample).values())) for sample in samples])

    def integer(self, *steps):
        return lower(run(self.graph, preset(*steps), self.calibration))

    def codes(self, integer, samples):
        return self.results(lambda sample: reference.run(integer, sample), samples)

    def decibels(self, *steps):
        samples = self.samples(24, 1)
        exact = self.results(self.model.run, samples)
        return decibels(exact, self.codes(self.integer(*steps), samples))

    def assert_is_exact(self, samples=None):
        samples = samples or self.samples(4, 1)
        got = self.results(lambda sample: float_outputs(self.graph, sample), samples)
        np.testing.assert_allclose(got, self.results(self.model.run, samples), 2e-3, 1e-5)

    def assert_holds_no_huge_value(self):
        graph = run(self.graph, "collect-statistics", self.calibration[:4])
        for tensor in graph.tensors.values():
            assert max(-tensor.observed.minimum.min(), tensor.observed.maximum.max()) < 128


def gated(name, gate):
    return lambda net, level: GATED[name](net, GATES[gate](net, level))


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("name", CONSTANT)
def test_a_constant_mask_leaves_the_tensors_and_the_function_stays(name, level):
    case = Case(CONSTANT[name], level)
    case.assert_is_exact()
    case.assert_holds_no_huge_value()
    assert level == -1e4 or case.graph is case.imported, "a strong mask needs no samples"


@pytest.mark.parametrize("level", LEVELS[:3])
@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("name", GATED)
def test_a_mask_from_an_input_leaves_the_tensors_and_the_function_stays(name, gate, level):
    case = Case(gated(name, gate), level)
    case.assert_is_exact()
    case.assert_holds_no_huge_value()


@pytest.mark.parametrize("steps", [("paper",), NARROW], ids=["paper", "best in 8 bits"])
@pytest.mark.parametrize(
    "make",
    [
        *(CONSTANT[name] for name in ("causal", "classes", "border", "max pool", "relu", "max")),
        gated("causal softmax", "added"),
        gated("reduce max", "flipped"),
    ],
)
def test_in_8_bits_a_masked_model_is_as_good_as_one_without_the_mask(make, steps):
    # Thresholds are powers of two, so a tensor's step may double by chance.
    assert Case(make, -1e9).decibels(*steps) > Case(make, 0.0).decibels(*steps) - 3


@pytest.mark.parametrize("steps", [("paper",), ("best",), NARROW])
def test_a_hidden_class_gets_zero_and_never_wins_however_large_the_input(steps):
    case = Case(CONSTANT["classes"], -1e4)
    wild = case.samples(16, 2, spread=1e6)
    probabilities = case.codes(case.integer(*steps), wild)
    assert not probabilities[..., HIDDEN].any()
    np.testing.assert_allclose(probabilities.sum(axis=-1), 1, atol=0.02)
    for last in (0, 1):
        case = Case(
            lambda n, v, last=last: n(
                "ArgMax", models.causal(n, v), axis=3, select_last_index=last
            ),
            -1e9,
        )
        case.assert_is_exact()
        winners = case.codes(case.integer(*steps), case.samples(16, 2, spread=1e6))
        assert np.all(winners[..., 0] <= np.arange(6))


@pytest.mark.parametrize("steps", [("paper",), ("best",)])
def test_padding_is_hidden_though_no_calibration_sample_had_any(steps):
    case = Case(gated("softmax", "flipped"), -1e4, lambda s: {**s, "mask": np.ones((1, 6), "f")})
    samples = case.samples(8, 1)
    got = case.codes(case.integer(*steps), samples)
    hidden = np.stack([sample["mask"] == 0 for sample in samples])[:, :, None, None]
    assert hidden.any() and not (got * hidden).any()


@pytest.mark.parametrize("level", [-1e4, -1e6, -1e9, -3.4e38])
def test_a_row_that_is_masked_whole_comes_out_as_in_float32(level):
    case = Case(lambda n, v: softmax(n, models.whole_rows(n, v)), level)
    case.assert_is_exact()
    assert case.decibels("paper") > 28


@pytest.mark.parametrize("level", [-1e4, -1e9])
def test_padding_on_the_left_may_hide_all_that_a_causal_mask_leaves(level):
    case = Case(
        lambda n, v: softmax(n, n("Add", models.causal(n, v), models.flipped(n, v))),
        level,
        mirrored := lambda sample: {**sample, "mask": sample["mask"][:, ::-1].copy()},
    )
    case.assert_is_exact(samples := list(map(mirrored, case.samples(8, 1))))
    got = case.codes(case.integer("paper"), samples)
    assert decibels(case.results(case.model.run, samples), got) > 28


def test_a_border_becomes_the_padding_of_a_plain_pool():
    graph = Case(CONSTANT["border"], -1e9).graph
    assert [pool.window.pads for pool in graph.of_type(ir.Pool)] == [(1, 1, 1, 1)]


@pytest.mark.needs("cc")
@pytest.mark.parametrize("target", ["c", "host"])
def test_a_causal_mask_over_many_keys_stores_two_numbers_a_query(target):
    def attention(net, level):
        hidden = np.triu(np.ones((200, 200), bool), 1)
        return softmax(net, net("Add", models.scores(net, 1, 2, 200), mask(hidden, level)))

    def constant_bytes(level):
        integer = Case(attention, level).integer("paper")
        assert_equals_reference(integer, target)
        program = backend.build(integer, load_target("c"), "model")
        return len(program.source)

    assert constant_bytes(-np.inf) < constant_bytes(0.0) + 200 * 200 // 8


@pytest.mark.parametrize(
    ("make", "centre"),
    [
        (lambda n, v: n("Relu", n("Add", n.input(1, 8), mask(HIDDEN, v))), 1e4 * HIDDEN),
        (lambda n, v: softmax(n, n("Add", n.input(1, 8), mask(HIDDEN, v))), 1e4 * HIDDEN),
        (lambda n, v: n("Sigmoid", n("Add", n("Mul", n.input(1, 8), v), dense(n, "x", 8))), 0),
    ],
)
def test_a_large_constant_that_the_samples_cancel_or_scale_is_no_mask(make, centre):
    case = Case(make, -1e4, lambda sample: {"x": np.float32(sample["x"] / 1e3 + centre)})
    assert case.graph is case.imported


def test_a_layer_in_huge_units_is_no_mask():
    net = Network()
    net("Sigmoid", net("Gemm", net.input(1, 8), net.normal(8, 2) * 1e10, [-1e9, -2e9]))
    (layer,) = net.imported().nodes
    assert layer.bias.tolist() == [-1e9, -2e9]


@pytest.mark.parametrize("level", [-1e4, -1e9])
def test_masked_log_probabilities_keep_their_mask_in_the_offsets(level):
    with pytest.warns(HptqWarning, match="in the output's offsets"):
        case = Case(lambda n, v: n("LogSoftmax", models.classes(n, v)), level)
    samples = case.samples(24, 1)
    got, exact = case.codes(case.integer("paper"), samples), case.results(case.model.run, samples)
    assert decibels(exact, got) > 22
    np.testing.assert_allclose(got[..., HIDDEN], exact[..., HIDDEN], rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "where"),
    [
        (models.causal, "an output"),
        (lambda n, v: dense(n, models.causal(n, v), 4), "node 'matmul2_node'"),
        (lambda n, v: softmax(n, models.causal(n, -v)), "node 'softmax2_node'"),
    ],
)
def test_a_huge_value_that_is_no_mask_is_told(make, where):
    with pytest.warns(HptqWarning, match=f"1e\\+09 in .* reaches {where}"):
        Case(make, -1e9)
    for level, shown in ((-3.4e38, "3.4e\\+38"), (-np.inf, "inf")):
        with pytest.raises(HptqError, match=f"{shown} in .* reaches {where}"):
            Case(make, level)


def test_a_weak_mask_that_reaches_an_output_is_told():
    with pytest.warns(HptqWarning, match="-1e\\+04 in .* reaches an output"):
        Case(models.causal, -1e4)


def test_infinity_of_both_signs_is_refused():
    net = Network()
    net("Add", net.input(1, 3), [np.inf, 0, -np.inf])
    with pytest.raises(HptqError, match="'add0_node' has a constant that holds infinity"):
        read_model(net.model())


def test_an_input_that_mixes_a_mask_with_other_values_is_told():
    with pytest.warns(HptqWarning, match="Input 'added' holds -1e\\+09 beside other values"):
        Case(
            gated("softmax", "added"), -1e9, lambda s: {**s, "added": s["added"] + np.float32(0.5)}
        )
