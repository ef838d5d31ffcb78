"""`hptq eval`."""

import json
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from .. import api
from .flags import add_port_flags
from .terminal import console, printable, table
from .values import input_shapes

JSON_VERSION = 1


def command(parser: ArgumentParser) -> None:
    """Compare a package with its source model, in that model's own runtime.

    It gives each output's SQNR, and the task's metrics for both models side by side.
    """
    add = parser.add_argument
    add("package", metavar="DIR", help="a package that `hptq compile` wrote")
    add("--model", required=True, metavar="MODEL", help="the model that it was compiled from")
    add("-i", "--inputs", required=True, metavar="DATA", help="arrays, a table, sound or a folder")
    add("--input-shapes", type=input_shapes, metavar="SHAPES", help="as given to `compile`")
    add_labels = parser.add_mutually_exclusive_group().add_argument
    add_labels(
        "--labels", metavar="FILE", help="default: those with the samples, or the float answers"
    )
    add_labels("--no-labels", action="store_true", help="score against the float answers alone")
    add("--classes", metavar="FILE", help="a class's name a line, in the order of the outputs")
    add(
        "--metric",
        action="append",
        default=[],
        metavar="NAME",
        help="top-1, top-5, miou, map, pck or a plugin's; default: all of the decoder's task",
    )
    add("--decoder", metavar="NAME", help="how to read the outputs; default: one that suits them")
    add("--reference", action="store_true", help="run the numpy reference, not the generated code")
    add("--report", metavar="FILE", help="write the HTML report, with these results")
    add("--json", action="store_true", help="print one JSON object")
    add_port_flags(parser)
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    result = api.evaluate(
        arguments.package,
        arguments.model,
        arguments.inputs,
        labels=False if arguments.no_labels else arguments.labels,
        classes=arguments.classes,
        metrics=arguments.metric,
        decoder=arguments.decoder,
        reference=arguments.reference,
        report=arguments.report,
        input_shapes=arguments.input_shapes,
        port=arguments.port,
        baud=arguments.baud,
    )
    if arguments.json:
        print(json.dumps({"version": JSON_VERSION, **asdict(result)}))
        return
    out = console(sys.stdout)
    rows = [(name, f"{decibels:.1f} dB") for name, decibels in result.sqnr_db.items()]
    out.print(table(("output", ">SQNR"), rows))
    out.print()
    if result.scores:
        scores = [(name, *score.as_text()) for name, score in result.scores.items()]
        out.print(table(result.headings, scores))
        out.print()
    out.print(printable(result.basis), soft_wrap=True)
