"""The stages of the HPTQ paper as passes, and the `paper` preset that runs them in order."""

from __future__ import annotations

from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.pipeline import Pass

from ._activation_thresholds import ActivationThresholds
from ._collect_statistics import CollectStatistics
from ._correct_bias import CorrectBias
from ._equalize import Equalize
from ._errors import ERROR_METRICS, ErrorMetric
from ._fold_batch_norm import FoldBatchNorm
from ._fuse_residuals import FuseResiduals
from ._grids import keeps_grid
from ._remove_outliers import RemoveOutliers
from ._search import search_activation, search_weights
from ._shift_negative import ShiftNegative
from ._statistics import rescaled, shifted
from ._weight_thresholds import WeightThresholds

__all__ = [
    "ActivationThresholds",
    "CollectStatistics",
    "CorrectBias",
    "Equalize",
    "FoldBatchNorm",
    "FuseResiduals",
    "RemoveOutliers",
    "ShiftNegative",
    "WeightThresholds",
    "keeps_grid",
    "rescaled",
    "search_activation",
    "search_weights",
    "shifted",
]

_PAPER = (
    FoldBatchNorm,
    FuseResiduals,
    CollectStatistics,
    RemoveOutliers,
    ActivationThresholds,
    ShiftNegative,
    Equalize,
    WeightThresholds,
    CorrectBias,
)


@hookimpl
def hptq_passes() -> tuple[type[Pass], ...]:
    return _PAPER


@hookimpl
def hptq_presets() -> dict[str, str]:
    return {"paper": ",".join(stage.name for stage in _PAPER)}


@hookimpl
def hptq_error_metrics() -> dict[str, ErrorMetric]:
    return ERROR_METRICS
