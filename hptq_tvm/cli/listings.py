"""`hptq targets`, `hptq passes` and `hptq plugins`: what is installed."""

import json
import sys
import textwrap
from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from .. import hookspecs, plugins
from ..driver import whole_preset
from ..pipeline import Pass, find_pass, format_value, options_of
from ..target import load_target, target_names
from .terminal import console, table


def targets(parser: ArgumentParser) -> None:
    """List the targets, or show one as it is resolved."""
    parser.add_argument("target", nargs="?", metavar="NAME|FILE", help="the target to show")
    parser.set_defaults(run=_targets)


def _targets(arguments: Namespace) -> None:
    if arguments.target:
        print(json.dumps(asdict(load_target(arguments.target)), indent=2))
        return
    known = map(load_target, target_names())
    rows = [(t.name, "library" if t.llvm else "C99", t.description) for t in known]
    console(sys.stdout).print(table(["target", "code", "for"], rows))


def passes(parser: ArgumentParser) -> None:
    """List the passes and presets, or describe one pass."""
    parser.add_argument("name", nargs="?", metavar="PASS", help="the pass to describe")
    parser.add_argument("--preset", metavar="NAME", help="print just this preset's pipeline text")
    parser.set_defaults(run=_passes)


def _passes(arguments: Namespace) -> None:
    if arguments.preset:
        print(",".join(map(str, whole_preset(arguments.preset))))
    elif arguments.name:
        description = describe_pass(find_pass(arguments.name))
        print(f"{arguments.name}\n{textwrap.indent(description, '  ')}")
    else:
        offers = plugins.offers("hptq_passes").values()
        rows = [(o.value(), o.plugin, o.value.help().partition("\n")[0]) for o in offers]
        console(sys.stdout).print(table(["pass, with its defaults", "plugin", "does"], rows))
        for preset in plugins.offers("hptq_presets"):
            print(f"\npreset {preset}: {','.join(step.name for step in whole_preset(preset))}")


def describe_pass(kind: type[Pass]) -> str:
    """A pass's help and options, in text that is also Markdown."""
    lines = [kind.help(), ""]
    for name, option in options_of(kind).items():
        values = " or ".join(map(str, option.choices)) or option.kind.__name__
        by_layer = ", can be set by layer" if option.field in kind.layer_options else ""
        lines.append(f"- `{name}={format_value(option.default)}`: {values}{by_layer}")
    needs, gives = (
        ", ".join(str(flag.name).lower() for flag in level) for level in (kind.needs, kind.gives)
    )
    return "\n".join([*lines, f"- needs {needs}" + (f"; gives {gives}" if gives else "")])


def plugins_command(parser: ArgumentParser) -> None:
    """List the plugins, and what each gives."""
    parser.set_defaults(run=_plugins)


def _plugins(_arguments: Namespace) -> None:
    hooks = [name for name in vars(hookspecs) if name.startswith("hptq_")]
    offers = {hook: plugins.offers(hook).values() for hook in hooks}
    for plugin, state in plugins.status().items():
        print(f"{plugin}: {state}")
        for hook, given in offers.items():
            if names := [offer.name for offer in given if offer.plugin == plugin]:
                print(f"  {hook.removeprefix('hptq_').replace('_', ' ')}: {', '.join(names)}")
