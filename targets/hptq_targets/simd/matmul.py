"""The inner step of products of two activations, on the 16-bit instructions of each set."""

from dataclasses import dataclass, field

from hptq_tvm.backend import Multiplier, Panel, tir
from hptq_tvm.backend.tir import Pointer

from ..sizes import ceil_div, round_up
from .isa import Isa
from .products import Products
from .vectors import load, type_of

#: Four rows share each load of the right matrix, and divide the usual numbers of tokens.
_ROWS = 4
#: Besides its sums and a row of the right matrix, a tile needs this many registers.
_SPARE_REGISTERS = 1
_MOST_VECTORS = 4


@dataclass(frozen=True, kw_only=True)
class VectorMultiplier(Multiplier):
    isa: Isa = field(repr=False)

    @classmethod
    def of(cls, isa: Isa) -> "VectorMultiplier":
        dot = isa.dot("int16")
        granule = dot.group * dot.groups_a_load
        return cls(name=dot.name, rows=_ROWS, group=dot.group, granule=granule, isa=isa)

    def panel(self, depth: int, columns: int) -> Panel:
        """The widest block that the registers hold, and that wastes the fewest lanes."""
        most = min((self.isa.registers - _SPARE_REGISTERS) // (self.rows + 1), _MOST_VECTORS)
        needed = ceil_div(columns, self.isa.lanes)
        # A narrow block loads more for each product, which costs about half a vector.
        vectors = min(range(1, most + 1), key=lambda n: ceil_div(needed, n) * (n + 0.5))
        width = vectors * self.isa.lanes
        return Panel(round_up(depth, self.granule), round_up(columns, width), width, self.group)

    def multiply(self, sums: Pointer, left: Pointer, right: Pointer, panel: Panel) -> None:
        lanes, rows = self.isa.lanes, range(self.rows)
        zeros = [tir.const(0, type_of("int32", lanes))] * (panel.width // lanes)
        with tir.loop(0, panel.columns, panel.width, name="column") as column:
            totals = Products(self.isa.dot("int16"), [zeros for _ in rows])
            with tir.loop(0, panel.depth, self.granule, name="k") as k:
                codes = [load(left, row * panel.depth + k, self.granule) for row in rows]
                totals.add(codes, right + (column * panel.depth + k * panel.width))
            for row, vectors in enumerate(totals.tile()):
                for number, vector in enumerate(vectors):
                    sums.store(row * panel.columns + column + number * lanes, vector)
