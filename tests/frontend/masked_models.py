"""Small models with a mask. Each takes a network and the mask's value, and a value of 0 is none."""

import numpy as np

HIDDEN = np.isin(np.arange(8), [2, 5])
CAUSAL = np.triu(np.ones((6, 6), bool), 1)
CHECKERS = np.indices((6, 6)).sum(axis=0) % 3 == 0


def mask(hidden, level):
    return np.where(hidden, level, 0.0)


def dense(net, x, outputs, *bias):
    inputs = net.shape(x)[-1]
    weight = net.normal(inputs, outputs) / np.sqrt(inputs)
    return net("Gemm", x, weight, *bias) if bias else net("MatMul", x, weight)


def logits(net):
    return dense(net, net("Relu", dense(net, net.input(1, 8), 16)), 8, net.normal(8) / 4)


def scores(net, *shape):
    return dense(net, net.input(*(shape or (1, 2, 6)), 8), (shape or (6,))[-1])


def picture(net):
    return net.conv(net.input(1, 3, 6, 6), 4)


def causal(net, level):
    return net("Add", scores(net), mask(CAUSAL, level))


def classes(net, level):
    return net("Add", logits(net), mask(HIDDEN, level))


def in_gemm_bias(net, level):
    return dense(net, net.input(1, 8), 8, net.normal(8) / 4 + mask(HIDDEN, level))


def in_conv_bias(net, level):
    bias = net.normal(8) / 4 + mask(HIDDEN, level)
    return net("Conv", net.input(1, 3, 4, 4), net.normal(8, 3, 1, 1), bias)


def moved(net, level):
    x = net("Transpose", net("Mul", causal(net, level), 0.25), perm=[0, 3, 1, 2])
    return net("Reshape", net("Slice", x, [0], [5], [1]), [1, 5, 12])


def padded(net, level, *pads):
    return net("Pad", picture(net), [0, 0, *pads[:2], 0, 0, *pads[2:]], level)


def spotted(net, level):
    return net("Add", picture(net), mask(CHECKERS, level))


def whole_rows(net, level):
    return net("Add", scores(net), mask(CAUSAL | (np.arange(6) == 3)[:, None], level))


def pool(net, x, size, **options):
    return net("MaxPool", x, kernel_shape=[size, size], **options)


def softmax(net, x, axis=-1):
    return net("Softmax", x, axis=axis)


CONSTANT = {
    "causal": lambda n, v: softmax(n, causal(n, v)),
    "causal, down the columns": lambda n, v: softmax(n, n("Add", scores(n), mask(CAUSAL.T, v)), 2),
    "scattered": lambda n, v: softmax(n, n("Add", mask(CHECKERS, v), scores(n))),
    "classes": lambda n, v: softmax(n, classes(n, v)),
    "subtracted": lambda n, v: softmax(n, n("Sub", scores(n), mask(CAUSAL, -v))),
    "negated": lambda n, v: softmax(n, n("Neg", n("Add", scores(n), mask(CAUSAL, -v)))),
    "with a bias": lambda n, v: softmax(n, n("Add", scores(n), n.normal(6, 6) + mask(CAUSAL, v))),
    "with a tensor": lambda n, v: softmax(n, n("Add", causal(n, v), dense(n, "x", 6))),
    "two masks": lambda n, v: softmax(n, n("Add", causal(n, v), mask(np.arange(6) == 2, v))),
    "in a Gemm's bias": lambda n, v: softmax(n, in_gemm_bias(n, v)),
    "in a Conv's bias": lambda n, v: softmax(n, in_conv_bias(n, v), 1),
    "averaged": lambda n, v: softmax(
        n, n("AveragePool", in_conv_bias(n, v / 8), kernel_shape=[2, 2]), 1
    ),
    "concatenated": lambda n, v: softmax(n, n("Concat", logits(n), np.full((1, 3), v), axis=1)),
    "padded": lambda n, v: softmax(n, n("Pad", scores(n), [0] * 7 + [2], v)),
    "moved": lambda n, v: softmax(n, moved(n, v), 1),
    "leaky": lambda n, v: softmax(n, n("LeakyRelu", causal(n, v), alpha=0.2)),
    "as a bound": lambda n, v: softmax(n, n("Min", logits(n), np.where(HIDDEN, v, 1e9))),
    "log softmax": lambda n, v: n("Exp", n("LogSoftmax", causal(n, v))),
    "border": lambda n, v: n.conv(pool(n, padded(n, v, 1, 1, 1, 1), 3), 4),
    "deep border": lambda n, v: n("GlobalMaxPool", pool(n, padded(n, v, 0, 0, 2, 4), 2)),
    "max pool": lambda n, v: n.conv(pool(n, spotted(n, v), 2, pads=[0] * 4), 4),
    "global max pool": lambda n, v: n("GlobalMaxPool", spotted(n, v)),
    "reduce max": lambda n, v: n("ReduceMax", causal(n, v), [3]),
    "reduce max of classes": lambda n, v: n("ReduceMax", classes(n, v), [1]),
    "max": lambda n, v: n("Max", causal(n, v), dense(n, "x", 6)),
    "max with a constant": lambda n, v: n("Max", scores(n), mask(CAUSAL, v)),
    "max with bounds": lambda n, v: n("Max", logits(n), mask(HIDDEN, v)),
    "min": lambda n, v: n("Min", causal(n, -v), dense(n, "x", 6)),
    "minimum by max pool": lambda n, v: n("Neg", pool(n, n("Neg", padded(n, -v, 1, 1, 1, 1)), 3)),
    "sigmoid": lambda n, v: n("Sigmoid", causal(n, v)),
    "sigmoid of classes": lambda n, v: n("Sigmoid", in_gemm_bias(n, v)),
    "sigmoid at one": lambda n, v: n("Sigmoid", causal(n, -v)),
    "exp": lambda n, v: n("Exp", n("Mul", causal(n, v), 0.25)),
    "relu": lambda n, v: n.conv(n("Relu", spotted(n, v)), 4),
    "relu of channels": lambda n, v: n.conv(n("Relu", in_conv_bias(n, v)), 4),
}


def keys(net, name="mask"):
    """An input of 1 for each key that is there, and 0 for padding."""
    net.input(1, 6, name=name)
    net.values[name] = np.float32([[1, 1, 1, 1, 0, 0]])
    return name


def flipped(net, level):
    spread = net("Unsqueeze", keys(net), [1, 2])
    return net("Mul", net("Sub", 1.0, spread), level)


def flipped_first(net, level):
    return net("Mul", net("Unsqueeze", net("Sub", 1.0, keys(net)), [1, 2]), level)


def compared(net, level):
    return net("Where", net("Greater", keys(net), 0.5), 0.0, level)


def additive(net, level):
    """The test multiplies the samples of an input of this name by the level."""
    net.values[keys(net, "added")] = np.float32([[0, 0, 0, 0, level, level]])
    return "added"


def along_time(net, gate):
    return net(
        "Add", net("Conv", net.input(1, 3, 6), net.normal(4, 3, 1)), net("Reshape", gate, [1, 1, 6])
    )


GATED = {
    "softmax": lambda n, gate: softmax(n, n("Add", scores(n), gate)),
    "causal softmax": lambda n, gate: softmax(n, n("Add", causal(n, -1e9), gate)),
    "scaled softmax": lambda n, gate: softmax(n, n("Div", n("Add", gate, scores(n)), 2.0)),
    "reduce max": lambda n, gate: dense(n, n("ReduceMax", along_time(n, gate), [2], keepdims=0), 4),
    "two pools": lambda n, gate: n(
        "GlobalMaxPool", n("MaxPool", along_time(n, gate), kernel_shape=[2], strides=[2])
    ),
    "max": lambda n, gate: n("Max", n("Add", scores(n), gate), dense(n, "x", 6)),
    "sigmoid": lambda n, gate: n("Sigmoid", n("Add", scores(n), gate)),
}
GATES = {
    "flipped": flipped,
    "flipped first": flipped_first,
    "compared": compared,
    "added": additive,
}
