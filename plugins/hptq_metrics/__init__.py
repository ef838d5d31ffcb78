"""The metrics of the HPTQ paper, and decoders for plain classifiers and segmenters."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hptq_tvm.hookspecs import hookimpl

if TYPE_CHECKING:
    from hptq_tvm.evaluation import Decoder, Metric


@hookimpl
def hptq_metrics() -> list[Metric]:
    from . import classification, detection, pose, segmentation

    return [*classification.METRICS, segmentation.MIOU, detection.MAP, pose.PCK]


@hookimpl
def hptq_decoders() -> list[Decoder]:
    from . import classification, segmentation

    return [classification.SCORES, *segmentation.DECODERS]
