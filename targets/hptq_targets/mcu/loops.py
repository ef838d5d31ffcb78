"""Short unrolled loops over memory, in TIR. All pointers here count bytes."""

from collections.abc import Callable

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer

from ..sizes import ceil_div

#: Unrolling a copy trades code size against the compare and the branch of each trip.
COPIES_A_TRIP, _BLOCKS_A_TRIP = 8, 3
_BLOCK = 16  # the size of `hptq_block`
#: Compilers for Arm copy a structure with a load and a store of several registers.
COPY_BLOCK = """\
typedef struct HPTQ_MAY_ALIAS { uint32_t words[4]; } hptq_block;
HPTQ_INLINE void hptq_copy_block(void *target, const void *source) {
  *(hptq_block *)target = *(const hptq_block *)source;
}"""


def unrolled_loop(
    count: int, unroll: int, action: Callable[..., None], *streams: tuple[Pointer, int]
) -> None:
    """Do `action(*pointers)` `count` times. Each stream is a pointer's start and its stride."""
    if count == 0:
        return
    trips, rest = divmod(count, unroll) if count >= 2 * unroll else (0, count)
    cursors = [(tir.cursor("at", start), stride) for start, stride in streams]

    def run(times: int) -> None:
        for trip in range(times):
            action(*(cursor + trip * stride for cursor, stride in cursors))

    if trips:
        first, first_stride = cursors[0]
        with tir.until(first, first + trips * unroll * first_stride):
            run(unroll)
            for cursor, stride in cursors:
                cursor.advance(unroll * stride)
    run(rest)


def copy_words(target: Pointer, source: Pointer, size: int, aligned: bool = True) -> None:
    """Copy `size` bytes, rounded up to whole words. It needs `COPY_BLOCK` in the prelude."""

    def move_block(to: Pointer, origin: Pointer) -> None:
        tir.do(tir.call("void", "hptq_copy_block", to, origin))

    def move_word(to: Pointer, origin: Pointer) -> None:
        to.store(0, origin.load(0, "uint32", aligned=aligned), aligned=aligned)

    done = size - size % _BLOCK if aligned else 0
    unrolled_loop(done // _BLOCK, _BLOCKS_A_TRIP, move_block, (target, _BLOCK), (source, _BLOCK))
    words = ceil_div(size - done, 4)
    unrolled_loop(words, COPIES_A_TRIP, move_word, (target + done, 4), (source + done, 4))
