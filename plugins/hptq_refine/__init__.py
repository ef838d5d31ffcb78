"""What goes beyond the HPTQ paper, as passes, and the `best` preset."""

from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.pipeline import Pass

from .balance_channels import BalanceChannels, FillWeights
from .choose_ranges import ChooseRanges
from .exact_inputs import ExactInputs
from .fit_steps import FitSteps
from .measure_sensitivity import MeasureSensitivity
from .narrow_weights import NarrowWeights
from .prune_channels import PruneChannels
from .reach_sqnr import ReachSqnr
from .round_weights import CorrectDrift, RoundWeights
from .scale_channels import ScaleChannels, ShiftChannels
from .scale_outputs import ScaleOutputs
from .scale_tables import ScaleTables
from .widening import WidenSensitive, WidenTails

__all__: list[str] = []

_BEST = """
    fold-batch-norm, fuse-residuals, exact-inputs, measure-sensitivity, choose-ranges,
    scale-tables, shift-channels, scale-channels, balance-channels, fill-weights, scale-outputs,
    fit-steps, widen-tails, widen-sensitive, collect-statistics{samples=100},
    weight-thresholds{n=3}, narrow-weights, correct-bias, round-weights, reach-sqnr,
    lower, prune-channels
"""


@hookimpl
def hptq_passes() -> tuple[type[Pass], ...]:
    return (
        ExactInputs, MeasureSensitivity, ChooseRanges, ScaleTables, ShiftChannels, ScaleChannels,
        BalanceChannels, FillWeights, ScaleOutputs, FitSteps, WidenTails, WidenSensitive,
        NarrowWeights, RoundWeights, CorrectDrift, ReachSqnr, PruneChannels,
    )  # fmt: skip


@hookimpl
def hptq_presets() -> dict[str, str]:
    return {"best": "".join(_BEST.split())}
