"""Finds plain C for the kernels that not every compiler can build.

Both forms of a model follow one memory plan, so that they have one header. The plan relies on what
each kernel promises, and so the two kernels of a layer must make the same promises.
"""

from collections.abc import Iterator
from dataclasses import replace

from .kernel import Kernel
from .layers import CompiledLayer, Network, first_kernel, kernel_sets


def with_plain_twin(network: Network) -> tuple[Network, Network | None]:
    """The network, and if any of its kernels has `needs`, the same with kernels that have none."""
    if not network.needs or network.target.llvm:
        return network, None
    tuned, plain = zip(*map(_pair, network.layers), strict=True)
    return replace(network, layers=tuned), replace(network, layers=plain)


def _pair(layer: CompiledLayer) -> tuple[CompiledLayer, CompiledLayer]:
    """Take the first kernel that costs the tuned one no memory, or else the first of all."""
    if not layer.kernel.needs:
        return layer, layer
    tuned, others = layer.kernel, []
    for other in _candidates(layer):
        if _promises(_weakened(tuned, other, layer)) == _promises(tuned):
            break
        others.append(other)
    else:
        other = others[0]
    kernels = _weakened(tuned, other, layer), _weakened(other, tuned, layer)
    return replace(layer, kernel=kernels[0]), replace(layer, kernel=kernels[1])


def _candidates(layer: CompiledLayer) -> Iterator[Kernel]:
    """What ever fewer of the target's sets would choose. The last is the portable kernel."""
    names = layer.request.target.kernels
    for start in range(1, len(names) + 1):
        target = replace(layer.request.target, kernels=names[start:])
        kernel = first_kernel(replace(layer.request, target=target), kernel_sets(target))
        if not kernel.needs or not target.kernels:
            yield kernel


def _promises(kernel: Kernel) -> tuple[int | None, ...]:
    return kernel.scratch, kernel.lag, kernel.overread, kernel.tasks


def _weakened(kernel: Kernel, other: Kernel, layer: CompiledLayer) -> Kernel:
    """The kernel, promising only what the other does too. Rows can always count as tasks."""
    by_rows = kernel.tasks is None
    return replace(
        kernel,
        scratch=max(kernel.scratch, other.scratch),
        lag=None if kernel.lag is None or other.lag is None else max(kernel.lag, other.lag),
        overread=max(kernel.overread, other.overread),
        tasks=layer.output.shape[0] if by_rows and other.tasks is not None else kernel.tasks,
    )
