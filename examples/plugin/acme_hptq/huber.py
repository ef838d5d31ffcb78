"""An error metric."""

import numpy as np

from hptq_tvm.ir import Array


def huber(values: Array, rounded: Array, counts: Array) -> Array:
    """Squared for small errors and linear for large ones, so that outliers weigh less."""
    error = np.abs(values - rounded)
    knee = np.abs(values).max(axis=-1, keepdims=True) / 64
    loss = np.where(error < knee, error**2 / 2, knee * (error - knee / 2))
    return (loss * counts).sum(axis=-1)
