"""What a user can ask of the pipeline."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..data import PictureRecipe
from ..target import Target


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to import and quantize a model. Each field has a flag of the same meaning."""

    #: A preset's name, or else pipeline text. `compile` takes "best" if there is neither.
    preset: str | None = None
    pass_pipeline: str | None = None
    disabled_passes: Sequence[str] = ()
    #: `{"pass.option": value}`
    pass_config: Mapping[str, object] = field(default_factory=dict)
    #: `{"layer name or glob": {"pass.option": value}}`; where two match, the later wins.
    layers: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    input_shapes: Mapping[str, Sequence[int]] = field(default_factory=dict)
    #: Tensors at which to cut the model, in place of its own outputs.
    outputs: Sequence[str] = ()
    #: How picture files become inputs. The package remembers it.
    pictures: PictureRecipe | None = None
    #: The fidelity to reach, in dB, by widening tensors to 16 bits.
    min_sqnr: float | None = None
    #: The bytes of code and constants to stay within, by narrowing weights to 4 bits.
    max_flash: int | None = None


def within_flash(options: Options, target: Target) -> Options:
    """The options, with the tighter of their own flash budget and the target's."""
    limits = [limit for limit in (options.max_flash, target.flash) if limit is not None]
    return replace(options, max_flash=min(limits, default=None))
