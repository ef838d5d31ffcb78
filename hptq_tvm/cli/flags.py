"""The flags that commands share, and the API's arguments that they stand for."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from .. import plugins
from ..api import Instruments, Options, PictureRecipe, SoundRecipe, dump_code
from ..data import RESIZES, parse_bytes
from ..driver import DUMP_FORMATS, check_dump
from ..errors import HptqError
from ..files import replacing
from ..ir import Graph
from ..package import BAUD
from ..target import Target, load_target
from . import values
from .config import read_config
from .terminal import say

_RECIPE = ("resize", "antialias", "scale", "mean", "std", "bgr")
#: These flags add to the values in a config file. Any other flag replaces the file's value.
_ADDITIVE = (
    "disabled_passes",
    "pass_config",
    "layer_config",
    "input_shapes",
    "constants",
    "states",
)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="ONNX, TFLite, or IR that `hptq opt` saved")
    add("-c", "--calibration", metavar="DATA", help="samples: arrays, a table, sound or a folder")
    add(
        "--target",
        metavar="NAME|FILE",
        help="one of `hptq targets`, or a descriptor; default: host",
    )
    add("--config", type=Path, metavar="FILE", help="a TOML file of these settings; flags win")
    _add_model_flags(parser)
    _add_pipeline_flags(parser)
    _add_instrument_flags(parser)


def _add_model_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    shapes = partial(add, type=values.input_shapes, action="append", metavar="SHAPES")
    shapes("--input-shapes", help="in place of the model's: 'x:[1,3,224,224] y:[1,8]'")
    tensors = partial(add, nargs="+", action="extend", metavar="TENSOR")
    tensors("--outputs", help="cut the model at these tensors")
    constant = partial(add, type=values.constant, action="append", metavar="INPUT=VALUE")
    constant("--constant", dest="constants", help="fix an input: a number, 1,2,3 or an .npy file")
    state = partial(add, type=values.state, action="append", metavar="INPUT=OUTPUT")
    state("--state", dest="states", help="that input holds what the output gave a step before")
    add = parser.add_argument_group(
        "sound, which is cut into windows of the input's length"
    ).add_argument
    add("--sample-rate", type=values.count, metavar="HZ", help="default: that of the files")
    add("--hop", type=values.count, metavar="N", help="samples from one window to the next")
    title = "pictures, which become (pixel * scale - mean) / std"
    add = parser.add_argument_group(title).add_argument
    add("--resize", choices=RESIZES, help="crop the centre, pad with grey, or stretch (default)")
    switch = partial(add, action="store_false", default=None)
    switch("--no-antialias", dest="antialias", help="resize as OpenCV does, and not as Pillow does")
    add(
        "--scale",
        type=values.number,
        metavar="S",
        help="default: 1/255, or 1 for an input of integer type",
    )
    add("--mean", type=values.numbers, metavar="R,G,B", help="in the model's order; default: 0")
    add("--std", type=values.numbers, metavar="R,G,B", help="in the model's order; default: 1")
    add("--bgr", action="store_true", default=None, help="the model takes blue first")


def _add_pipeline_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("pipeline").add_argument
    add("--preset", metavar="NAME", help="best (the default of `compile`), int8 or paper")
    add("--pass-pipeline", metavar="TEXT", help="passes in place of a preset: 'a,b{option=value}'")
    names = partial(add, type=values.names, action="extend", metavar="PASS")
    names("--disabled-pass", dest="disabled_passes", help="leave passes out; commas part them")
    setting = partial(add, type=values.assignment, action="append", metavar="PASS.OPTION=VALUE")
    setting("--pass-config", help="set an option of a pass")
    by_layer = partial(setting, type=values.layer_assignment, metavar="LAYERS:PASS.OPTION=VALUE")
    by_layer("--layer-config", help="the same, for the layers that a name or a glob matches")
    decibels = partial(add, type=values.number, metavar="DB")
    decibels("--min-sqnr", help="widen tensors to 16 bits until the outputs reach this")
    size = partial(add, type=parse_bytes, metavar="BYTES")
    size("--max-flash", help="narrow weights to 4 bits until the model fits, such as 256K")


def _add_instrument_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("instruments").add_argument
    names = partial(add, type=values.names, action="extend", default=[], metavar="PASS")
    for when in ("before", "after"):
        names(f"--print-ir-{when}", help=f"print the IR {when} these passes")
    add("--print-ir-after-all", action="store_true", help="print the IR after every pass")
    add("--print-pass-times", action="store_true", help="print how long each pass took")
    formats = partial(names, type=_dump_formats, metavar="FORMATS")
    formats("--dump-code", help=f"write OUTPUT.FORMAT for each of: {', '.join(DUMP_FORMATS)}")


def add_port_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--port", metavar="DEVICE", help="run on the board at this serial port, such as COM3")
    add("--baud", type=values.count, default=BAUD, metavar="RATE", help=f"default: {BAUD}")


def _dump_formats(text: str) -> list[str]:
    return ["relax" if name == "relay" else name for name in values.names(text)]


@contextmanager
def configured(arguments: Namespace) -> Iterator[None]:
    """Fill in from `--config` what the flags left open, and load its plugins."""
    config = read_config(arguments.config) if arguments.config else {}
    requests = config.pop("plugins", [])
    if arguments.preset or arguments.pass_pipeline is not None:
        config |= {"preset": None, "pass_pipeline": None}
    for key, value in config.items():
        given = getattr(arguments, key, None)
        if key in _ADDITIVE:
            setattr(arguments, key, [*value, *(given or ())])
        elif given is None:
            setattr(arguments, key, value)
    if arguments.model is None:
        raise HptqError("Give a model: an ONNX or TFLite file, or IR that `hptq opt` saved.")
    with plugins.using(*plugins.requests(), *requests) if requests else nullcontext():
        yield


def options_from(arguments: Namespace) -> Options:
    recipe = {key: value for key in _RECIPE if (value := getattr(arguments, key)) is not None}
    layers: dict[str, dict[str, object]] = {}
    for pattern, key, value in arguments.layer_config or ():
        layers[pattern] = {**layers.pop(pattern, {}), key: value}  # a later pattern wins
    sound = SoundRecipe(sample_rate=arguments.sample_rate, hop=arguments.hop)
    return Options(
        preset=arguments.preset,
        pass_pipeline=arguments.pass_pipeline,
        disabled_passes=arguments.disabled_passes or (),
        pass_config=dict(arguments.pass_config or ()),
        layers=layers,
        input_shapes={k: v for shapes in arguments.input_shapes or () for k, v in shapes.items()},
        outputs=arguments.outputs or (),
        pictures=PictureRecipe(**recipe) if recipe else None,
        min_sqnr=arguments.min_sqnr,
        max_flash=arguments.max_flash,
        constants=dict(arguments.constants or ()),
        states=dict(arguments.states or ()),
        sound=sound if sound != SoundRecipe() else None,
    )


def instruments_from(arguments: Namespace) -> Instruments:
    return Instruments(
        print_ir_before=tuple(arguments.print_ir_before),
        print_ir_after=tuple(arguments.print_ir_after),
        print_ir_after_all=arguments.print_ir_after_all,
        print_pass_times=arguments.print_pass_times,
    )


def target_from(arguments: Namespace) -> Target:
    target = load_target(arguments.target or "host")
    for form in arguments.dump_code:
        check_dump(form, target)
    return target


def write_dumps(arguments: Namespace, graph: Graph, target: Target) -> None:
    """Write each `--dump-code` form beside the output, or print it if there is no output."""
    for form in dict.fromkeys(arguments.dump_code):
        text = dump_code(graph, form, target)
        if arguments.output is None:
            print(text)
            continue
        path = f"{os.path.normpath(arguments.output)}.{form}"
        with replacing(path) as file:
            file.write_text(text, "utf-8")
        say("", "", f"Wrote {path}")
