"""The metrics of the HPTQ paper, and decoders for plain classifiers and segmenters."""

from hptq_tvm.evaluation import Decoder, Metric
from hptq_tvm.hookspecs import hookimpl

from . import classification, detection, pose, segmentation


@hookimpl
def hptq_metrics() -> list[Metric]:
    return [*classification.METRICS, segmentation.MIOU, detection.MAP, pose.PCK]


@hookimpl
def hptq_decoders() -> list[Decoder]:
    return [*classification.DECODERS, *segmentation.DECODERS]
