"""ONNX's Attention and RotaryEmbedding, in the pieces that exporters write for them."""

from typing import Any

import numpy as np

from ...frontend import Converter, SourceNode, Symbol, Unsupported

_MASKED = np.finfo(np.float32).min


def _by_head(x: Any, heads: int | None) -> Any:
    """As (batch, head, token, channel)."""
    if len(x.shape) == 4:
        return x
    if not heads:
        raise Unsupported("its input has three axes, and it does not say how many heads")
    return x.reshape(*x.shape[:2], heads, -1).transpose(0, 2, 1, 3)


def _like(x: Any, rank: int) -> Any:
    """Undo `_by_head`."""
    return x if rank == 4 else x.transpose(0, 2, 1, 3).reshape(x.shape[0], x.shape[2], -1)


def _attention(node: SourceNode) -> list[Any]:
    build, operands = node.build, node.operands
    q, k, v, mask, *cache = operands + [None] * (7 - len(operands))
    known = {"is_causal", "kv_num_heads", "q_num_heads", "scale", "softcap", "softmax_precision"}
    if unknown := node.attributes.keys() - known - {"qk_matmul_output_mode"}:
        raise Unsupported(f"its attribute {min(unknown)!r} is not compiled")
    if cache[2] is not None:
        raise Unsupported("the lengths of its keys come as an input; give it a mask instead")
    rank, q = len(q.shape), _by_head(q, node.attribute("q_num_heads"))
    k, v = present = [
        new if past is None else build.onnx("Concat", past, new, axis=2)
        for new, past in zip(
            (_by_head(x, node.attribute("kv_num_heads")) for x in (k, v)), cache[:2], strict=True
        )
    ]
    shared = np.arange(q.shape[1]) // (q.shape[1] // k.shape[1])
    scores = q @ k[:, shared].transpose(0, 1, 3, 2) * node.attribute("scale", q.shape[3] ** -0.5)
    if cap := node.attribute("softcap"):
        scores = build.onnx("Tanh", scores / cap) * cap
    queries, keys = scores.shape[2:]
    if node.attribute("is_causal"):
        earlier = 0 if cache[0] is None else cache[0].shape[2]
        scores += np.triu(np.full((queries, keys), _MASKED), earlier + 1)
    if mask is not None:
        if mask.shape[-1] not in (1, keys):
            raise Unsupported("its mask is shorter than its keys")
        scores = (
            build.onnx("Where", mask, scores, _MASKED) if node.holds_integers(3) else scores + mask
        )
    return [_like(build.onnx("Softmax", scores) @ v[:, shared], rank), *present]


def _rotary(node: SourceNode) -> Symbol:
    build, (x, *tables) = node.build, node.operands
    rank, x = len(x.shape), _by_head(x, node.attribute("num_heads"))
    if len(tables) > 2 and (places := tables[2]) is not None:
        tables = [build.onnx("Gather", table, places) for table in tables[:2]]
    width = x.shape[3]
    half = (node.attribute("rotary_embedding_dim") or width) // 2
    pairs = np.arange(2 * half).reshape((half, 2) if node.attribute("interleaved") else (2, half))
    first, second = pairs.T if node.attribute("interleaved") else pairs
    angle, partner, sign = np.zeros(2 * half, int), np.zeros(2 * half, int), np.ones(2 * half)
    angle[first] = angle[second] = np.arange(half)
    partner[first], partner[second], sign[first] = second, first, -1
    cosine, sine = (table[:, None][..., angle] for table in tables[:2])
    turned = x[..., : 2 * half] * cosine + x[..., partner] * (sine * sign)
    return _like(build.onnx("Concat", turned, x[..., 2 * half :], axis=3), rank)


CONVERTERS = {
    "Attention": Converter(
        _attention,
        None,
        takes_integers="indices",
        summary="`attention`. Causal, masked, with shared keys or a cache. No output of scores.",
    ),
    "RotaryEmbedding": Converter(
        _rotary, None, takes_integers="indices", summary="two products and a sum, in `binary`."
    ),
}
