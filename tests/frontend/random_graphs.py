"""A Hypothesis strategy for small ONNX graphs of odd sizes and far ranges.

Each step adds a few nodes that read `x`, and returns the name of its result.
"""

import math

import numpy as np
from hypothesis import strategies as st

from tests.frontend.network import Network

FUNCTIONS = (
    *("Relu", "LeakyRelu", "Sigmoid", "Tanh", "HardSigmoid", "HardSwish", "Elu", "Selu", "Celu"),
    *("Mish", "Softplus", "Softsign", "Abs", "Neg", "Erf"),
)
COORDINATES = ("half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric")
ROUNDINGS = ("floor", "ceil", "round_prefer_floor", "round_prefer_ceil")


class Steps:
    def __init__(self, net, rng):
        self.net, self.rng, self.known = net, rng, []

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, low, high, count=None):
        return self.rng.integers(low, high + 1, count).tolist()

    def axis(self, x):
        rank = len(self.net.shape(x))
        return self.between(-rank, rank - 1)

    def image(self, x):
        while len(self.net.shape(x)) < 3:
            x = self.net("Unsqueeze", x, [self.pick(0, -1)])
        shape = self.net.shape(x)
        return x if len(shape) < 5 else self.net("Reshape", x, [1, -1, *shape[-2:]])

    def window(self, x, dilate=True):
        extent = np.array(self.net.shape(x)[2:])
        count = len(extent)
        size = np.minimum(self.between(1, 4, count), extent)
        dilations = np.where(2 * size - 1 <= extent, self.between(1, 1 + dilate, count), 1)
        options = {"kernel_shape": size.tolist(), "strides": self.between(1, 3, count)}
        if self.between(0, 3) == 0 and (size >= options["strides"]).all():
            return options | {"auto_pad": self.pick("SAME_UPPER", "SAME_LOWER", "VALID")}
        pads = np.minimum(self.between(0, 2, 2 * count), np.tile(size - 1, 2))
        return options | {"dilations": dilations.tolist(), "pads": pads.tolist()}

    def groups(self, x):
        channels = self.net.shape(x)[1]
        groups = self.pick(1, *(n for n in range(1, channels + 1) if channels % n == 0))
        return groups, channels // groups, self.between(1, 9 if groups == 1 else 2)

    def conv(self, x):
        x = self.image(x)
        window, (groups, inputs, outputs) = self.window(x), self.groups(x)
        weight = self.net.normal(groups * outputs, inputs, *window["kernel_shape"])
        weight *= self.pick(1, 1, 1, 1e-3, 100) / math.sqrt(weight[0].size)
        bias = [self.net.normal(len(weight))] * self.between(0, 1)
        return self.net("Conv", x, weight, *bias, group=groups, **window)

    def conv_transpose(self, x):
        x = self.image(x)
        window, (groups, inputs, outputs) = self.window(x), self.groups(x)
        if "pads" in window:
            window["pads"] = [pad // 2 + pad % 2 * self.between(0, 1) for pad in window["pads"]]
            window["output_padding"] = [self.between(0, s - 1) for s in window["strides"]]
        weight = self.net.normal(groups * inputs, outputs, *window["kernel_shape"])
        bias = self.net.normal(groups * outputs)
        return self.net("ConvTranspose", x, weight, bias, group=groups, **window)

    def pool(self, x):
        x = self.image(x)
        window = self.window(x)
        if "pads" in window:
            window["ceil_mode"] = self.between(0, 1)
        if self.between(0, 1):
            return self.net("MaxPool", x, **window)
        return self.net("AveragePool", x, count_include_pad=self.between(0, 1), **window)

    def matmul(self, x):
        shape, width = self.net.shape(x), self.between(1, 9)
        batch = self.pick((), (), shape[:-2])
        if len(shape) > 1 and self.between(0, 2) == 0:
            return self.net("MatMul", self.net.normal(*batch, width, shape[-2]), x)
        return self.net("MatMul", x, self.net.normal(*batch, shape[-1], width))

    def gemm(self, x):
        x = self.net("Flatten", x, axis=self.pick(1, 1, 0, -1))
        weight = self.net.normal(self.between(1, 9), self.net.shape(x)[1])
        return self.net("Gemm", x, weight, weight[:, 0], transB=1, alpha=0.3, beta=-2.0)

    def batch_norm(self, x):
        return self.net.batch_norm(self.image(x))

    def function(self, x):
        kind = self.pick(*FUNCTIONS)
        # onnxruntime computes exp(x) - 1 in float32, which is no witness for a tiny x.
        if kind in ("Elu", "Selu", "Celu") and np.abs(self.net.values[x]).max() < 0.01:
            kind = "Softsign"
        return self.net(kind, x)

    def clip(self, x):
        return self.net("Clip", x, self.pick("", 0.0, -1.5), self.pick("", 6.0, 0.5))

    def gate(self, x):
        return self.net(self.pick("Mul", "Add", "Sub", "Max", "Min"), x, self.function(x))

    def constant_like(self, x):
        shape = [self.pick(1, length) for length in self.net.shape(x)]
        return self.net.normal(*shape[self.between(0, len(shape)) :])

    def prelu(self, x):
        return self.net("PRelu", x, self.constant_like(x))

    def with_constant(self, x):
        kind, constant = self.pick("Add", "Sub", "Mul", "Div", "Min", "Max"), self.constant_like(x)
        if kind == "Div":
            return self.net(kind, x, np.abs(constant) + 0.5)
        return self.net(kind, *self.pick((x, constant), (constant, x)))

    def binary(self, x):
        def fits(other):
            pairs = zip(self.net.shape(x)[::-1], self.net.shape(other)[::-1], strict=False)
            return all(a == b or 1 in (a, b) for a, b in pairs)

        other = self.pick(self.reduce(x, keep=1), *filter(fits, self.known))
        return self.net(
            self.pick("Add", "Sub", "Mul", "Min", "Max"), *self.pick((x, other), (other, x))
        )

    def reduce(self, x, keep=None):
        rank = len(self.net.shape(x))
        axes = self.rng.permutation(rank)[: self.between(1, max(rank - 1, 1))]
        keep = keep or int(rank == 1) or self.between(0, 1)
        return self.net(self.pick("ReduceMean", "ReduceMax", "ReduceSum"), x, axes, keepdims=keep)

    def softmax(self, x):
        return self.net(self.pick("Softmax", "LogSoftmax"), x, axis=self.axis(x))

    def resize(self, x):
        x = self.image(x)
        shape, mode = self.net.shape(x), self.pick("nearest", "linear")
        options = {"coordinate_transformation_mode": self.pick(*COORDINATES), "mode": mode}
        options["nearest_mode"] = self.pick(*ROUNDINGS)
        if self.between(0, 1):
            scales = [self.pick(1.0, 2.0, 3.0, 1.5 if n > 1 else 2.0) for n in shape[2:]]
            return self.net("Resize", x, "", [1.0, 1.0, *scales], **options)
        sizes = [*shape[:2], *self.between(1, 11, len(shape) - 2)]
        return self.net("Resize", x, "", "", sizes, **options)

    def pad(self, x):
        shape, mode = self.net.shape(x), self.pick("constant", "constant", "edge", "reflect")
        pads = [min(self.pick(0, 0, 1, 2), length - 1) for length in shape * 2]
        if len(shape) > 2 and self.between(0, 2):
            pads[:2] = pads[len(shape) : len(shape) + 2] = 0, 0
        return self.net("Pad", x, pads, self.pick(0.0, 0.0, 0.7), mode=mode)

    def concat(self, x):
        axis = self.axis(x)

        def rest(name):
            shape = self.net.shape(name)
            return len(shape) == len(self.net.shape(x)) and tuple(np.delete(shape, axis))

        alike = [name for name in self.known if rest(name) == rest(x)]
        constant = self.net.normal(*self.net.shape(x))
        others = [self.pick(self.function(x), constant, *alike) for _ in range(self.between(1, 2))]
        return self.net("Concat", *self.pick([x, *others], [*others, x]), axis=axis)

    def slice(self, x):
        axis = self.axis(x)
        first, last = sorted(self.between(0, self.net.shape(x)[axis] - 1, 2))
        if self.between(0, 3):
            return self.net("Slice", x, [first], [last + 1], [axis], [self.between(1, 2)])
        return self.net("Slice", x, [last], [-1000], [axis], [-self.between(1, 2)])

    def split(self, x):
        axis = self.axis(x)
        if self.net.shape(x)[axis] % 2:
            return x
        first, second = self.net("Split", x, axis=axis, outputs=2, num_outputs=2)
        return self.net("Mul", self.pick(first, self.function(first)), self.function(second))

    def gather(self, x):
        axis = self.axis(x)
        length = self.net.shape(x)[axis]
        return self.net(
            "Gather", x, self.between(-length, length - 1, self.between(1, 7)), axis=axis
        )

    def transpose(self, x):
        return self.net("Transpose", x, perm=self.rng.permutation(len(self.net.shape(x))).tolist())

    def reshape(self, x):
        size, shape = self.net.values[x].size, []
        for _ in range(self.between(0, 4)):
            shape.append(self.pick(*(n for n in range(1, 9) if size % n == 0)))
            size //= shape[-1]
        return self.net("Reshape", x, [*shape, -1])

    def blocks(self, x):
        shape = self.net.shape(x)
        if len(shape) == 4 and shape[1] % 4 == 0:
            return self.net("DepthToSpace", x, blocksize=2, mode=self.pick("DCR", "CRD"))
        if len(shape) == 4 and shape[2] % 2 == shape[3] % 2 == 0:
            return self.net("SpaceToDepth", x, blocksize=2)
        return self.net("Tile", x, self.between(1, 2, len(shape)))


STEPS = (
    *("conv", "conv", "conv", "conv_transpose", "pool", "matmul", "gemm", "batch_norm", "function"),
    *(
        "function",
        "clip",
        "gate",
        "prelu",
        "with_constant",
        "binary",
        "reduce",
        "softmax",
        "resize",
    ),
    *("pad", "concat", "slice", "split", "gather", "transpose", "reshape", "blocks"),
)


def build(seed, plan):
    """The network that takes the named steps, and its outputs."""
    net = Network(opset=22, seed=seed)
    steps = Steps(net, np.random.default_rng(seed))
    shape = [
        steps.pick(1, 1, 1, 2),
        steps.between(1, 9),
        *steps.between(1, 9, steps.pick(0, 1, 2, 2)),
    ]
    x = net.input(*shape, scale=steps.pick(1, 1, 1e-3, 50))
    steps.known.append(x)
    for step in plan:
        y = getattr(steps, step)(x if steps.between(0, 5) else steps.pick(*steps.known))
        if 0 < net.values[y].size <= 4000 and np.abs(net.values[y]).max() < 1e8:
            x = y
            steps.known.append(x)
    return net, list(dict.fromkeys([x, steps.pick(x, *steps.known)]))


seeds = st.integers(0, 2**32 - 1)
plans = st.lists(st.sampled_from(STEPS), min_size=1, max_size=8)
