"""The `hold-aside` pass."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import HptqError
from ..ir import Graph, SampleRoles
from ..pipeline import Pass, fitting_samples

#: An eighth leaves the fit most of its samples. Fewer than 8 judge too poorly, so a small set
#: gives up to a quarter of itself, and more than 128 would only take time.
_SHARE, _FEWEST, _MOST = 8, 8, 128


@dataclass(frozen=True)
class HoldAside(Pass):
    """Keep some calibration samples from the passes that follow, to judge their result on.

    They are drawn at random, with a fixed seed. `compile` runs this pass first by itself.

    samples: how many. By default an eighth: at least 8 or a quarter, and at most 128.
    """

    name = "hold-aside"

    samples: int | None = None

    def __post_init__(self) -> None:
        if self.samples is not None and self.samples < 1:
            raise HptqError(f"{self.name}.samples must be at least 1, not {self.samples}.")

    def apply(self, graph: Graph) -> Graph:
        total = len(fitting_samples())
        roles = graph.roles or SampleRoles(count=total)
        if roles.aside or len(roles.fitted) != total:
            return graph
        count = self.samples or min(max(total // _SHARE, min(_FEWEST, total // 4)), _MOST)
        if count >= total:
            raise HptqError(
                f"{self.name}.samples is {count}, which leaves none of the {total} calibration"
                " samples to fit on. Hold fewer aside, or give more."
            )
        aside = np.random.default_rng(1).choice(roles.fitted, count, replace=False)
        return replace(graph, roles=replace(roles, aside=tuple(sorted(aside.tolist()))))
