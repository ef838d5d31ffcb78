"""The stages of the HPTQ paper as passes, and the `paper` preset that runs them in order."""

from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.pipeline import Pass

from .activation_thresholds import ActivationThresholds
from .collect_statistics import CollectStatistics
from .correct_bias import CorrectBias
from .equalize import Equalize
from .fold_batch_norm import FoldBatchNorm
from .fuse_residuals import FuseResiduals
from .remove_outliers import RemoveOutliers
from .search import ERROR_METRICS, ErrorMetric, search_activation, search_weights
from .shift_negative import ShiftNegative
from .statistics import keeps_grid, rescaled, shifted
from .weight_thresholds import WeightThresholds

__all__ = [
    "ActivationThresholds", "CollectStatistics", "CorrectBias", "Equalize", "FoldBatchNorm",
    "FuseResiduals", "RemoveOutliers", "ShiftNegative", "WeightThresholds", "keeps_grid",
    "rescaled", "search_activation", "search_weights", "shifted",
]  # fmt: skip

_PAPER = (
    FoldBatchNorm, FuseResiduals, CollectStatistics, RemoveOutliers, ActivationThresholds,
    ShiftNegative, Equalize, WeightThresholds, CorrectBias,
)  # fmt: skip


@hookimpl
def hptq_passes() -> tuple[type[Pass], ...]:
    return _PAPER


@hookimpl
def hptq_presets() -> dict[str, str]:
    return {"paper": ",".join(stage.name for stage in _PAPER)}


@hookimpl
def hptq_error_metrics() -> dict[str, ErrorMetric]:
    return ERROR_METRICS
