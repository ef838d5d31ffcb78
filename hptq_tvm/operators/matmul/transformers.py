"""ONNX's Attention and RotaryEmbedding, in the pieces that exporters write for them."""

from typing import Any

import numpy as np

from ...frontend import Converter, SourceNode, Symbol, Unsupported
from ...ir import Array

_MASKED = np.finfo(np.float32).min
_ATTRIBUTES = {
    "is_causal", "kv_num_heads", "left_window_size", "q_num_heads", "qk_matmul_output_mode",
    "right_window_size", "scale", "softcap", "softmax_precision",
}  # fmt: skip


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
    if unknown := node.attributes.keys() - _ATTRIBUTES:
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
    seen = _within_reach(node, q.shape[2], k.shape[2], 0 if cache[0] is None else cache[0].shape[2])
    if mask is not None and mask.shape[-1] not in (1, scores.shape[3]):
        raise Unsupported("its mask is shorter than its keys")
    if isinstance(mask, np.ndarray):
        is_open = mask if mask.dtype == bool else mask > -np.inf
        seen, mask = seen & is_open, None if mask.dtype == bool else np.where(is_open, mask, 0)
    scores = scores if seen.all() else scores + np.where(seen, np.float32(0), _MASKED)
    sees_any: Any = seen.any(axis=-1, keepdims=True).astype(np.float32)
    if mask is not None and node.holds_integers(3):
        scores = build.onnx("Where", mask, scores, _MASKED)
        sees_any = build.onnx("ReduceMax", mask * seen.astype(np.float32), [-1])
    elif mask is not None:
        scores += mask
    # A query that sees no key gets zeros.
    return [_like(build.onnx("Softmax", scores) @ v[:, shared] * sees_any, rank), *present]


def _within_reach(node: SourceNode, queries: int, keys: int, cached: int) -> Array:
    """For each query, the keys that causality and the window let it see."""
    ahead = np.arange(keys) - np.arange(cached, cached + queries)[:, None]
    left, right = (node.attribute(f"{side}_window_size", -1) for side in ("left", "right"))
    right = 0 if node.attribute("is_causal") else right
    return ((left < 0) | (ahead >= -left)) & ((right < 0) | (ahead <= right))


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
        summary="`attention`. Any mask, window, shared keys or cache. No output of the scores.",
    ),
    "RotaryEmbedding": Converter(
        _rotary, None, takes_integers="indices", summary="two products and a sum, in `binary`."
    ),
}
