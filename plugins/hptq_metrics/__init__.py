"""The metrics of the HPTQ paper, and decoders for plain classifiers and segmenters."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hptq_tvm.hookspecs import hookimpl

if TYPE_CHECKING:
    from hptq_tvm.evaluation import Decoder, Metric


@hookimpl
def hptq_metrics() -> list[Metric]:
    from . import _classification, _detection, _pose, _segmentation

    return [*_classification.METRICS, _segmentation.MIOU, _detection.MAP, _pose.PCK]


@hookimpl
def hptq_decoders() -> list[Decoder]:
    from . import _classification, _segmentation

    return [_classification.SCORES, *_segmentation.DECODERS]
