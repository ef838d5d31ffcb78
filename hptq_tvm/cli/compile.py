"""`hptq compile`."""

import json
from argparse import ArgumentParser, Namespace

from .. import api
from ..errors import HptqError, recorded_warnings
from ..package import FORMATS
from . import flags
from .summary import show_summary, summary_object


def command(parser: ArgumentParser) -> None:
    """Quantize a model, and write a package of integer-only code for a target."""
    flags.add_flags(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="DIR", help="the package's folder")
    add("--name", help="starts the names of the C API; default: the model's file name")
    add("--format", metavar="NAME", help=f"{', '.join(FORMATS)}; default: plain")
    add("--classes", metavar="FILE", help="a class's name a line, for the package to hold")
    add("--json", action="store_true", help="print the verdict and the figures as one JSON object")
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    with recorded_warnings() as warned, flags.configured(arguments):
        if not arguments.output:
            raise HptqError("Give the package's folder with -o DIR.")
        package = api.compile(
            arguments.model,
            arguments.calibration,
            output=arguments.output,
            target=flags.target_from(arguments),
            name=arguments.name,
            options=flags.options_from(arguments),
            instruments=flags.instruments_from(arguments),
            format=arguments.format or "plain",
            classes=arguments.classes,
        )
        flags.write_dumps(arguments, package.graph, package.target)
    show_summary(package)
    if arguments.json:
        print(json.dumps(summary_object(package) | {"warnings": warned}))
