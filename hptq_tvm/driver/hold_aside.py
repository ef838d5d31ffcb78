"""The `hold-aside` pass."""

from dataclasses import dataclass, replace

import numpy as np

from ..calibration.runs import runs_of
from ..errors import HptqError
from ..ir import Array, Graph, SampleRoles
from ..pipeline import Pass, fitting_samples

#: An eighth leaves the fit most of its samples. Fewer than 8 judge too poorly, so a small set
#: gives up to a quarter of itself, and more than 128 would only take time.
_SHARE, _FEWEST, _MOST = 8, 8, 128
#: Steps that follow one another tell less than as many samples. They are held aside in at least
#: this many runs.
_STEP_SHARE, _MOST_STEPS, _FEWEST_RUNS = 4, 2048, 4


@dataclass(frozen=True)
class HoldAside(Pass):
    """Keep some calibration samples from the passes that follow, to judge their result on.

    They are drawn at random, with a fixed seed. A streaming model gives up whole sequences, or
    long runs of steps if it has few. `compile` runs this pass first by itself.

    samples: how many. By default an eighth: at least 8 or a quarter, and at most 128. Of a
    streaming model's steps it is a quarter, and at most 2,048.
    """

    name = "hold-aside"
    enters_bodies = False

    samples: int | None = None

    def __post_init__(self) -> None:
        if self.samples is not None and self.samples < 1:
            raise HptqError(f"{self.name}.samples must be at least 1, not {self.samples}.")

    def apply(self, graph: Graph) -> Graph:
        total = len(fitting_samples())
        roles = graph.roles or SampleRoles(count=total)
        if roles.aside or len(roles.fitted) != total:
            return graph
        usual = min(max(total // _SHARE, min(_FEWEST, total // 4)), _MOST)
        count = self.samples or (min(total // _STEP_SHARE, _MOST_STEPS) if graph.streams else usual)
        if count >= total:
            raise HptqError(
                f"{self.name}.samples is {count}, which leaves none of the {total} calibration"
                " samples to fit on. Hold fewer aside, or give more."
            )
        rng = np.random.default_rng(1)
        if graph.streams:
            aside = _runs(np.array(roles.fitted), count, rng)
        else:
            aside = rng.choice(roles.fitted, count, replace=False)
        return replace(graph, roles=replace(roles, aside=tuple(sorted(aside.tolist()))))


def _runs(numbers: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` of the numbers, in runs that stay within their sequences."""
    longest, runs = max(count // _FEWEST_RUNS, 1), []
    ends = np.cumsum([len(run) for run in runs_of(fitting_samples(), True)])
    for sequence in np.split(numbers, ends[:-1]):
        runs += np.array_split(sequence, max(len(sequence) // longest, 1))
    return np.concatenate([runs[n] for n in rng.permutation(len(runs))])[:count]
