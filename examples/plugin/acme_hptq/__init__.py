"""The hooks through which hptq finds this package's pass, error metric and target."""

from collections.abc import Callable
from pathlib import Path

from hptq_tvm.backend import KernelFactory
from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.ir import Array
from hptq_tvm.pipeline import Pass, Placement

from .huber import huber
from .symmetric_codes import SymmetricCodes


@hookimpl
def hptq_passes() -> list[type[Pass]]:
    return [SymmetricCodes]


@hookimpl
def hptq_placements() -> list[Placement]:
    return [Placement("symmetric-codes", preset="paper", before="correct-bias")]


@hookimpl
def hptq_error_metrics() -> dict[str, Callable[[Array, Array, Array], Array]]:
    return {"huber": huber}


@hookimpl
def hptq_targets() -> list[Path]:
    return [Path(__file__).with_name("acme-dsp.toml")]


@hookimpl
def hptq_kernels() -> dict[str, KernelFactory]:
    from .kernel import pointwise

    return {"acme": pointwise}
