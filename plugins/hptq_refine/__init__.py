"""What goes beyond the HPTQ paper, as passes, and the presets `best` and `int8`."""

from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.pipeline import Pass

from .balance_channels import BalanceChannels, FillWeights
from .choose_ranges import ChooseRanges
from .cover_surprises import CoverSurprises
from .drop_glitches import DropGlitches
from .exact_inputs import ExactInputs
from .file_codes import AbsorbCodes, KeepGrids
from .fit_steps import FitSteps
from .fork_outliers import ForkOutliers
from .insure_ranges import InsureRanges
from .keep_better import KeepBetter
from .measure_sensitivity import MeasureSensitivity
from .narrow_weights import NarrowWeights
from .prune_channels import PruneChannels
from .reach_sqnr import ReachSqnr
from .recurrence import SaturateCells, WidenRecurrent
from .round_weights import CorrectDrift, RoundWeights
from .scale_channels import ScaleChannels, ShiftChannels
from .scale_outputs import ScaleOutputs
from .scale_tables import ScaleTables
from .split_weights import SplitWeights
from .widening import WidenSensitive, WidenTails

__all__: list[str] = []

_START = "fold-batch-norm, fuse-residuals, absorb-codes, keep-grids, drop-glitches, exact-inputs"
_RANGES = """
    fork-outliers, measure-sensitivity, choose-ranges, insure-ranges, cover-surprises, scale-tables,
    shift-channels, scale-channels, fill-weights
"""
_WEIGHTS = """
    collect-statistics{samples=100}, weight-thresholds{n=3}, narrow-weights, correct-bias,
    round-weights, keep-better
"""
_PRESETS = {
    "best": f"""
        {_START}, saturate-cells, {_RANGES}, scale-outputs, fit-steps, widen-tails,
        widen-recurrent, widen-sensitive, split-weights, {_WEIGHTS}, reach-sqnr, lower,
        prune-channels
    """,
    "int8": f"""
        {_START}, {_RANGES}, scale-outputs{{bits=8}}, fit-steps, {_WEIGHTS}, lower, prune-channels
    """,
}


@hookimpl
def hptq_passes() -> tuple[type[Pass], ...]:
    return (
        DropGlitches, ExactInputs, MeasureSensitivity, ChooseRanges, InsureRanges, ScaleTables,
        ShiftChannels, ScaleChannels, BalanceChannels, FillWeights, ScaleOutputs, FitSteps,
        WidenTails, WidenSensitive, NarrowWeights, RoundWeights, CorrectDrift, KeepBetter,
        ReachSqnr, PruneChannels, CoverSurprises, ForkOutliers, SplitWeights, SaturateCells,
        WidenRecurrent, AbsorbCodes, KeepGrids,
    )  # fmt: skip


@hookimpl
def hptq_presets() -> dict[str, str]:
    return {name: "".join(text.split()) for name, text in _PRESETS.items()}
