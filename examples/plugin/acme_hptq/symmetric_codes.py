"""A pass."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm.ir import Conv, Graph, Level
from hptq_tvm.pipeline import Pass


@dataclass(frozen=True)
class SymmetricCodes(Pass):
    """Keep weight codes within `-limit..limit`, for hardware that cannot negate -128."""

    name = "symmetric-codes"
    needs = Level.FLOAT | Level.WEIGHTS

    limit: int = 127

    def apply(self, graph: Graph) -> Graph:
        def clip(layer: Conv) -> Conv:
            assert layer.quantization is not None
            codes = np.clip(layer.quantization.codes, -self.limit, self.limit)
            return replace(layer, quantization=replace(layer.quantization, codes=codes))

        return graph.rewrite(Conv, clip)
