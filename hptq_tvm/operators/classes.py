"""The classes of the built-in operators, one line for each operator. `ir` re-exports them."""

from .affine import Affine
from .argmax import ArgMax, IntArgMax, IntMaskedArgMax, MaskedArgMax
from .binary import Binary, IntBinary
from .constant import Constant, IntConstant
from .conv.nodes import Conv, IntConv
from .map import IntMap, Map
from .masked_max import IntMaskedMax, MaskedMax
from .move.nodes import IntMove, Move
from .pool import IntPool, Pool
from .resize import IntResize, Resize
from .softmax import IntMaskedSoftmax, IntSoftmax, MaskedSoftmax, Softmax
from .substitute import IntSubstitute, Substitute

CLASSES = {name: value for name, value in dict(vars()).items() if isinstance(value, type)}
