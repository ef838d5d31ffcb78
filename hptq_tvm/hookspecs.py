"""Every hook that a plugin can implement. The built-in passes and targets use only these.

A plugin is a module with functions of these names, each marked `@hookimpl`. hptq finds it through
the entry-point group `hptq`, or through `-p module`. Hooks run only when a command needs what they
give, so import anything heavy inside them. Two plugins may not claim one name. pluggy's `tryfirst`,
`trylast`, `wrapper` and `hookwrapper` apply.
"""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pluggy

if TYPE_CHECKING:
    from pathlib import Path

    from .backend import KernelFactory
    from .evaluation import Decoder, Metric
    from .frontend import Converter, Frontend
    from .ir import Array, Node
    from .pipeline import Pass, Placement
    from .target import Runner

__all__ = ["hookimpl"]

hookimpl = pluggy.HookimplMarker("hptq")
_hookspec = pluggy.HookspecMarker("hptq")


@_hookspec
def hptq_passes() -> Iterable[type[Pass]]:
    """Pass classes. Pipeline text knows each by its `name`."""


@_hookspec
def hptq_presets() -> Mapping[str, str]:
    """Presets: for each name, its pipeline text."""


@_hookspec
def hptq_placements() -> Iterable[Placement]:
    """Passes to put before or after another pass in a preset, whoever owns that preset."""


@_hookspec
def hptq_error_metrics() -> Mapping[str, Callable[[Array, Array, Array], Array]]:
    """What the threshold searches can minimize: the values of their `error` option.

    A metric is called as `metric(values, rounded, counts)`, with three arrays of one shape: the
    values (weights, or a histogram's bin centres), the same on a candidate grid, and how often
    each occurs. It reduces the last axis to the candidate's error.
    """


@_hookspec
def hptq_operators() -> Iterable[type[Node]]:
    """Operator classes, float and integer. Stored IR knows each as `dialect.op`."""


@_hookspec
def hptq_converters() -> Mapping[str, Converter]:
    """How ONNX nodes become operators, by a type such as `"LRN"` or `"com.acme.Gate"`."""


@_hookspec
def hptq_frontends() -> Mapping[str, Frontend]:
    """Readers of model files, by file suffix, such as `".mine"`. Any other file is read as ONNX.

    A reader returns an `onnx.ModelProto`, or a `Translation` or a `SourceModel` that brings its
    own witness.
    """


@_hookspec
def hptq_targets() -> Iterable[Path]:
    """Target descriptors. Each TOML file's stem is the target's name."""


@_hookspec
def hptq_kernels() -> Mapping[str, KernelFactory]:
    """Kernel sets, by the names that descriptors list under `kernels`.

    For each integer node, the back end asks the target's sets in order, then its own portable
    kernels. A set returns None for a node that it has nothing better for.
    """


@_hookspec
def hptq_runners() -> Mapping[str, Runner]:
    """Ways to build and execute a package, by the names that descriptors give as `runner.kind`."""


@_hookspec
def hptq_metrics() -> Iterable[Metric]:
    """What `hptq eval --metric` can name. Each scores the answers of one task."""


@_hookspec
def hptq_decoders() -> Iterable[Decoder]:
    """What `hptq eval --decoder` can name. Each turns a model's outputs into a task's answers."""


@_hookspec
def hptq_commands() -> Mapping[str, Callable[[Any], None]]:
    """Subcommands. Each function fills in the `argparse` parser that it is given.

    Its docstring is the command's help. It calls `parser.set_defaults(run=...)` with a function
    that takes the parsed arguments.
    """
