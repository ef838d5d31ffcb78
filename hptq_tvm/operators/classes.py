"""The classes of the built-in operators, one line for each operator. `ir` re-exports them."""

from .affine import Affine
from .argmax import ArgMax, IntArgMax, IntMaskedArgMax, MaskedArgMax
from .binary import Binary, IntBinary
from .compare import Compare, IntCompare
from .constant import Constant, IntConstant
from .conv.nodes import Conv, IntConv
from .divide import Divide, IntDivide
from .embedding import Embedding, IntEmbedding
from .gather import Gather, IntGather
from .map import IntMap, Map
from .masked_max import IntMaskedMax, MaskedMax
from .matmul.attention import Attention, IntAttention
from .matmul.matrices import Matrices
from .matmul.nodes import IntMatMul, MatMul
from .move.nodes import IntMove, Move
from .norm.magnitude import IntMagnitude, Magnitude
from .norm.nodes import IntNorm, Norm
from .pool import IntPool, Pool
from .resize import IntResize, Resize
from .scan.nodes import IntScan, Scan
from .softmax import IntMaskedSoftmax, IntSoftmax, MaskedSoftmax, Softmax
from .substitute import IntSubstitute, Substitute

CLASSES = {name: value for name, value in dict(vars()).items() if isinstance(value, type)}
