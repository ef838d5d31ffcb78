"""Products of two matrices that are known only at run time.

Both are staged in scratch memory as int16. So one inner step for each instruction set serves every
type of code, and any order of the operands' axes.
"""

from dataclasses import dataclass

from . import tir
from .tir import Pointer, Value


@dataclass(frozen=True)
class Panel:
    """The right matrix as it is staged. Its sizes are padded, and the padding holds zeros.

    It is cut into blocks of `width` columns, in which a `group` of a column's codes lie together.
    """

    depth: int
    columns: int
    width: int
    group: int

    @property
    def size(self) -> int:
        return self.depth * self.columns

    def place(self, k: Value, column: Value) -> Value:
        """Where code number `k` of a column lies."""
        block, within = _split(column, self.width)
        step, lane = _split(k, self.group)
        return (block * self.depth + step * self.group) * self.width + within * self.group + lane


def _split(index: Value, size: int) -> tuple[Value, Value]:
    whole = tir.divide(index, size) if size > 1 else index
    return whole, index - whole * size if size > 1 else 0


@dataclass(frozen=True)
class Multiplier:
    """The inner step, in plain C. A target with better instructions has a subclass."""

    name: str = "portable"
    #: How many rows of the left matrix it takes at a time.
    rows: int = 1
    #: The columns of a panel's block, and the codes of a column that one instruction takes.
    width: int = 4
    group: int = 1
    #: The depth is padded to a multiple of this.
    granule: int = 2
    prelude: tuple[str, ...] = ()

    def panel(self, depth: int, columns: int) -> Panel:
        padded = depth + -depth % self.granule, columns + -columns % self.width
        return Panel(*padded, self.width, self.group)

    def multiply(self, sums: Pointer, left: Pointer, right: Pointer, panel: Panel) -> None:
        """Set `rows` rows of int32 `sums`, each as long as the panel's `columns`.

        Each row of `left` is as long as its `depth`. All three start on a multiple of 4 bytes.
        """
        weights, rows = tir.cursor("right", right), range(self.rows)
        with tir.loop(0, panel.columns, panel.width, name="column") as column:
            totals = [[tir.register("sum", 0) for _ in rows] for _ in range(panel.width)]
            x = tir.cursor("left", left)
            with tir.until(x, left + panel.depth):
                for k in range(0, self.granule, self.group):
                    codes = [tir.let("x", self.fetch(x, row * panel.depth + k)) for row in rows]
                    for n, own in enumerate(totals):
                        w = tir.let("w", self.fetch(weights, k * panel.width + n * self.group))
                        for total, code in zip(own, codes, strict=True):
                            total.value = self.step(total.value, code, w)
                x.advance(self.granule)
                weights.advance(self.granule * panel.width)
            for n, own in enumerate(totals):
                for row, total in enumerate(own):
                    sums[row * panel.columns + column + n] = total.value

    def fetch(self, codes: Pointer, index: int) -> Value:
        """A group of codes, as `step` takes it."""
        return tir.cast(codes[index], "int32")

    def step(self, total: Value, left: Value, right: Value) -> Value:
        return total + left * right
