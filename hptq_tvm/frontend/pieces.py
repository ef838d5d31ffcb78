"""Factors a list of element copies into few strided `Piece`s."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..ir import Array, Piece
from .limits import MAX_PIECES, Unsupported

#: One loop of a copy: its extent, its stride in the source and its stride in the output.
Loop = tuple[int, int, int]


def factor(source: int, read: Array, written: Array, shape: Sequence[int]) -> list[Piece]:
    """Pieces that copy element `read[i]` to `written[i]`, where `written` ascends.

    A pattern that repeats once a pixel or once a row of the output's `shape` has that as its
    outermost loop, which leaves only the first repeat to search.
    """
    outer: tuple[Loop, ...] = ()
    for count in (shape[0] * shape[1], shape[0]):
        if loop := _repetition(read, written, count):
            outer, read, written = (
                (loop,),
                read[: len(read) // count],
                written[: len(read) // count],
            )
            break
    pieces = []
    for loops, first_read, first_written in _nests(read, written):
        pieces.append(_piece(source, outer + loops, first_read, first_written))
        if len(pieces) > MAX_PIECES:
            raise Unsupported(f"it reads a rearrangement of more than {MAX_PIECES} strided copies")
    return sorted(pieces, key=lambda piece: piece.offset)


def _repetition(read: Array, written: Array, count: int) -> Loop | None:
    if count < 2 or len(read) % count:
        return None
    steps = [np.diff(side.reshape(count, -1), axis=0) for side in (read, written)]
    if all((step == step[0, 0]).all() for step in steps):
        return count, int(steps[0][0, 0]), int(steps[1][0, 0])
    return None


def _nests(read: Array, written: Array) -> Iterator[tuple[tuple[Loop, ...], int, int]]:
    """Join evenly spaced neighbours into runs, then runs of one length into runs of runs."""
    work: list[tuple[tuple[Loop, ...], Array, Array]] = [((), read, written)]
    while work:
        loops, read, written = work.pop()
        if len(read) == 1:
            yield loops, int(read[0]), int(written[0])
            continue
        joined = _joins((np.diff(written) << 32) + np.diff(read))
        if joined is None:
            work += [(loops, read[i : i + 2], written[i : i + 2]) for i in range(0, len(read), 2)]
            continue
        at = joined.argmax()
        strides = int(read[at + 1] - read[at]), int(written[at + 1] - written[at])
        starts = np.flatnonzero(np.concatenate([[True], ~joined]))
        lengths = np.diff(starts, append=len(read))
        for length in np.unique(lengths).tolist():
            firsts = starts[lengths == length]
            nest = loops if length == 1 else ((length, *strides), *loops)
            work.append((nest, read[firsts], written[firsts]))


def _joins(steps: Array) -> Array | None:
    """Which steps between neighbours lie within runs; None if no step occurs twice."""
    same = np.append(steps == steps[0], False)
    length = int(same.argmin()) + 1
    if len(same) % length == 0 and same.reshape(-1, length)[:, :-1].all():
        same[length - 1 :: length] = False  # runs that meet by chance would spoil the pattern
        return same[:-1]
    values, counts = np.unique(steps, return_counts=True)
    return steps == values[counts.argmax()] if counts.max() > 1 else None


def _piece(source: int, loops: Sequence[Loop], read: int, written: int) -> Piece:
    extents, steps, strides = zip(*loops or [(1, 1, 1)], strict=True)
    return Piece(
        source=source,
        extents=extents,
        source_offset=read,
        source_strides=steps,
        offset=written,
        strides=strides,
    ).simplified()
