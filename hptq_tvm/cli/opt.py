"""`hptq opt`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .. import api, ir
from ..errors import HptqError
from ..files import replacing
from . import flags
from .terminal import say

_TEXT_SUFFIXES = (".txt", ".mlir")


def command(parser: ArgumentParser) -> None:
    """Run passes on a model or on saved IR, and print or save the IR.

    It takes the flags of `compile`, but for --name, and runs no pass unless it is asked to.
    """
    flags.add_flags(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="where to write the IR; default: standard output")
    add(
        "--emit",
        choices=["text", "saved"],
        help="text to read, or IR that reloads; "
        "a file is saved IR unless it is .txt or .mlir, and .hir is text that reloads",
    )
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    output = None if arguments.output == "-" else arguments.output
    if arguments.emit == "saved" and output is None:
        raise HptqError("Saved IR is not text. Give its file with -o FILE.")
    with flags.configured(arguments):
        arguments.output = output  # a config's `output` is the package's folder
        target = flags.target_from(arguments)
        graph = api.optimize(
            arguments.model,
            arguments.calibration,
            target=target,
            options=flags.options_from(arguments),
            instruments=flags.instruments_from(arguments),
        )
        flags.write_dumps(arguments, graph, target)
    for note in graph.notes:
        say("note: ", "bold", note)
    if output is None:
        if not arguments.dump_code:
            print(ir.to_text(graph), end="")
        return
    suffix = Path(output).suffix.lower()
    if suffix == ir.TEXT_SUFFIX and arguments.emit != "saved":
        ir.save(graph, output)
        return
    by_suffix = "text" if suffix in _TEXT_SUFFIXES else "saved"
    with replacing(output) as file:
        if (arguments.emit or by_suffix) == "text":
            file.write_text(ir.to_text(graph), "utf-8")
        else:
            ir.save(graph, file)
