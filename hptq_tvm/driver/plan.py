"""What a user can ask of the pipeline, and the passes that will then run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from .. import ir, pipeline
from ..data import PictureRecipe, SoundRecipe
from ..errors import HptqError, suggestion, warn
from ..pipeline import Pass, configured, find_pass, float_part, options_of
from ..target import Target
from .fidelity import MeasureFidelity
from .hold_aside import HoldAside
from .passes import Decompose, Lower

DEFAULT_PRESET = "best"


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
    #: Inputs that always have one value: a number, or an array with all their elements.
    constants: Mapping[str, object] = field(default_factory=dict)
    #: `{input: output}`: in each step, that input holds what the output gave in the step before.
    states: Mapping[str, str] = field(default_factory=dict)
    #: How sound files become inputs. The package remembers it.
    sound: SoundRecipe | None = None


def within_flash(options: Options, target: Target) -> Options:
    """The options, with the tighter of their own flash budget and the target's."""
    limits = [limit for limit in (options.max_flash, target.flash) if limit is not None]
    return replace(options, max_flash=min(limits, default=None))


def whole_preset(name: str) -> list[Pass]:
    """All that `compile --preset NAME` runs."""
    return _holding_aside(_finished(pipeline.preset_passes(name), measure=True))


def plan_passes(graph: ir.Graph, options: Options, has_samples: bool, finish: bool) -> list[Pass]:
    """With `finish`, the passes end at the integer level, and there is a default preset."""
    if options.preset and options.pass_pipeline is not None:
        raise HptqError("Give a preset or a pass pipeline, not both.")
    lowered = graph.level == ir.Level.INTEGER
    quantized = lowered or ir.Level.QUANTIZED in graph.level
    preset = options.preset or (DEFAULT_PRESET if finish and not quantized else None)
    if options.pass_pipeline is not None:
        passes = pipeline.parse_pipeline(options.pass_pipeline)
    else:
        passes = _not_yet_run(pipeline.preset_passes(preset), graph) if preset else []
        if lowered and any(ir.Level.FLOAT in step.needs for step in passes):
            raise HptqError(
                f"This IR is already lowered, so preset {preset!r} cannot run on it. Leave the"
                " preset out, or start from the ONNX model."
            )
    if (finish or options.preset) and not lowered:
        fresh = not passes and graph.assessment is not None
        passes = _finished(passes, measure=has_samples and not fresh)
        if has_samples and not quantized and not _has_seen_samples(graph):
            passes = _holding_aside(passes)
    if passes and Decompose() not in passes and _decomposes(graph):
        passes = [Decompose(), *passes]
    passes = _configure(passes, options)
    disabled = {find_pass(name).name for name in options.disabled_passes}
    if Lower.name in disabled and not lowered:
        if finish:
            raise HptqError(f"A package cannot be built without the pass {Lower.name!r}.")
        passes = passes[: float_part(passes)]
    return _with_goals([step for step in passes if step.name not in disabled], options)


def _decomposes(graph: ir.Graph) -> bool:
    bodies = (node.body for node in graph.of_type(ir.Repeating))
    return any(node.decomposes for node in graph.nodes) or any(map(_decomposes, bodies))


def _not_yet_run(passes: Sequence[Pass], graph: ir.Graph) -> list[Pass]:
    done, left = Counter(step.name for step in graph.history), []
    for step in passes:
        done[step.name] -= 1
        if done[step.name] < 0:
            left.append(step)
        else:
            left = [earlier for earlier in left if not earlier.only_in_turn]
    return left


def _has_seen_samples(graph: ir.Graph) -> bool:
    """It is then too late to hold any aside."""
    learnt = (x for t in graph.tensors.values() for x in (t.statistics, t.span, t.sensitivity))
    return any(x is not None for x in learnt) or bool(graph.roles and graph.roles.aside)


def _holding_aside(passes: list[Pass]) -> list[Pass]:
    return passes if any(isinstance(s, HoldAside) for s in passes) else [HoldAside(), *passes]


def _finished(passes: list[Pass], measure: bool) -> list[Pass]:
    before, after = (passes[: float_part(passes)], passes[float_part(passes) :] or [Lower()])
    if measure and not any(isinstance(step, MeasureFidelity) for step in before):
        before = [*before, MeasureFidelity()]
    return before + after


def _split(key: str) -> tuple[type[Pass], str]:
    name, dot, option = key.rpartition(".")
    if not dot:
        raise HptqError(f"{key!r} is not of the form pass.option. `hptq passes` lists both.")
    return find_pass(name), option.replace("_", "-")


def _text(value: object) -> str:
    return value if isinstance(value, str) else pipeline.format_value(value)


def _configure(passes: list[Pass], options: Options) -> list[Pass]:
    for key, value in options.pass_config.items():
        kind, option = _split(key)
        change = {option: _text(value)}
        configured(kind(), change)  # a misspelled option matters more than an absent pass
        if not any(step.name == kind.name for step in passes):
            names = ", ".join(step.name for step in passes) or "nothing"
            raise HptqError(
                f"{key} is set, but {kind.name!r} does not run. The pipeline runs {names}."
            )
        passes = [configured(step, change) if step.name == kind.name else step for step in passes]
    return passes


def _with_goals(passes: list[Pass], options: Options) -> list[Pass]:
    if options.min_sqnr is not None and not any("min-sqnr" in options_of(type(s)) for s in passes):
        raise HptqError("No pass of this pipeline can reach a minimum SQNR. Use --preset best.")
    return with_goal(
        with_goal(passes, "min-sqnr", options.min_sqnr), "max-flash", options.max_flash
    )


def with_goal(passes: Sequence[Pass], option: str, value: float | None) -> list[Pass]:
    """Give a goal to every pass that has an option of that name."""
    return [
        configured(step, {option: _text(value)})
        if value is not None and option in options_of(type(step))
        else step
        for step in passes
    ]


def _layer_names(graph: ir.Graph) -> set[str]:
    own = {name for tensor in graph.tensors for name in graph.names_of(tensor)}
    return own.union(*(_layer_names(node.body) for node in graph.of_type(ir.Repeating)))


def with_settings(graph: ir.Graph, options: Options, passes: Sequence[Pass]) -> ir.Graph:
    """Record the settings for single layers in the graph, where passes look them up."""
    settings = list(graph.settings)
    names = _layer_names(graph)
    for layers, entries in options.layers.items():
        for key, value in entries.items():
            kind, option = _split(key)
            configured(kind(), {option: _text(value)})
            allowed = [field.replace("_", "-") for field in kind.layer_options]
            if option not in allowed:
                raise HptqError(
                    f"{key} cannot be set for single layers. {suggestion(option, allowed)}"
                )
            setting = ir.Setting(layers=layers, option=f"{kind.name}.{option}", value=_text(value))
            if not setting.matches(names):
                raise HptqError(
                    f"No layer or tensor matches {layers!r}. {suggestion(layers, names)}"
                )
            if passes and not any(
                s.name == kind.name or setting.option in s.adopts for s in passes
            ):
                message = f"{key} is set for {layers!r}, but no pass of this pipeline reads it."
                warn(message)
            settings = [other for other in settings if other != setting] + [setting]
    return replace(graph, settings=tuple(settings))
