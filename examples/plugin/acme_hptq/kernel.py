"""A kernel. Every node that it turns down goes to the portable kernels."""

from hptq_tvm.backend import Kernel, KernelRequest, Operands
from hptq_tvm.ir import IntConv, Window

# A real target would call its intrinsic here.
DOT = """\
static inline int32_t acme_dot(const uint8_t *x, const int8_t *w, int32_t count) {
  int32_t total = 0;
  while (count--) total += *x++ * *w++;
  return total;
}
"""


def pointwise(request: KernelRequest) -> Kernel | None:
    """A 1x1 convolution of unsigned 8-bit inputs: one dot product for each output."""
    node, x = request.node, request.inputs[0] if request.inputs else None
    if not isinstance(node, IntConv) or x is None or x.grid.dtype != "uint8":
        return None
    if node.window != Window() or node.groups > 1 or node.residual or node.weight_bits != 8:
        return None
    from hptq_tvm.backend import tir  # loads TVM, so `hptq targets` must not reach it

    _, columns, channels = request.output.shape
    finish = tir.Finisher(node.epilogue)

    def body(operands: Operands) -> None:
        with (
            tir.loop(operands.begin * columns, operands.end * columns, name="pixel") as pixel,
            tir.loop(channels, name="channel") as channel,
        ):
            source = operands.inputs[0] + pixel * x.channels
            weights = operands.constants["weight"] + channel * x.channels
            total = tir.let("total", tir.call("int32", "acme_dot", source, weights, x.channels))
            operands.output[pixel * channels + channel] = finish(operands.constants, total, channel)

    constants = {"weight": node.weight, **finish.constants}
    return Kernel("pointwise_acme", body, constants, lag=0, prelude=(DOT,))
