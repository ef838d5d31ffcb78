"""How large a model may be, and the exception for a node that cannot be compiled."""

import math
from collections.abc import Sequence

MAX_FILE_BYTES = 1 << 30
MAX_WEIGHTS = 1 << 28
MAX_TENSOR_ELEMENTS = 1 << 26
MAX_NODES = 50_000
#: Strided copies in one move; each is a loop in the generated code.
MAX_PIECES = 2048
#: One node of the model becomes at most this many layers, so that the code stays small.
MAX_PARTS = 8
OLDEST_OPSET = 7
#: New enough for every type that hptq reads, and old enough for every onnxruntime it runs with.
IR_VERSION = 10


class Unsupported(Exception):
    """Why the node at hand cannot be compiled. The importer gathers these into one message."""


def check_size(shape: Sequence[int], limit: int = MAX_TENSOR_ELEMENTS) -> None:
    lengths = [int(length) for length in shape]
    if math.prod(lengths) > limit:
        raise Unsupported(f"a tensor of shape {lengths} passes the limit of {limit:,} elements")
