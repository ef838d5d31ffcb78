"""`hptq export`."""

from argparse import ArgumentParser, Namespace

from .. import api
from .terminal import say

_ONNXRUNTIME_NOTE = (
    "On x86 without VNNI, onnxruntime's default 8-bit kernels saturate. Run this model there with"
    " the session's config entry session.x64quantprecision set to 1."
)


def command(parser: ArgumentParser) -> None:
    """Write a package's quantized model as standard QDQ ONNX, with power-of-two scales."""
    parser.add_argument("package", metavar="DIR", help="a package that `hptq compile` wrote")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the file to write")
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    api.export(arguments.package, arguments.output)
    say("", "", f"Wrote {arguments.output}")
    say("note: ", "bold", _ONNXRUNTIME_NOTE)
