"""Inline SVG: charts with one place for each layer, and each tensor's histogram."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..ir import Tensor
from .html import Html, join, tag

#: These are pixels: the widths of the page and of a histogram match those in style.css.
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 1100, 64, 12, 10, 22
_SPARK_WIDTH, _SPARK_HEIGHT, _SPARK_BINS = 200, 34, 100


@dataclass(frozen=True)
class Chart:
    """The axes of a chart. Layer 1 is leftmost, and a horizontal line marks each of `ticks`."""

    layers: int
    ticks: Sequence[float]
    label: Callable[[float], str]
    height: int

    @property
    def pitch(self) -> float:
        return (_WIDTH - _LEFT - _RIGHT) / max(self.layers, 1)

    def x(self, index: int) -> float:
        return _LEFT + (index + 0.5) * self.pitch

    def y(self, value: float) -> float:
        low, high = self.ticks[0], self.ticks[-1]
        share = (min(max(value, low), high) - low) / (high - low)
        return _TOP + (1 - share) * (self.height - _TOP - _BOTTOM)

    def bars(self, values: Sequence[float], kind: str) -> Html:
        width, base = min(self.pitch * 0.8, 40), self.y(0)
        outline = "".join(
            f"M{self.x(i) - width / 2:.1f} {base:.1f}V{self.y(value):.1f}h{width:.2f}V{base:.1f}z"
            for i, value in enumerate(values)
            if value
        )
        return tag("path", d=outline, class_=kind)

    def line(self, values: Sequence[float]) -> Html:
        points = " ".join(f"{self.x(i):.1f},{self.y(value):.1f}" for i, value in enumerate(values))
        return tag("polyline", points=points, class_="accumulated")

    def dots(self, values: Sequence[float | None]) -> Html:
        radius = min(max(self.pitch / 3, 1.5), 3.5)
        points = [(self.x(i), self.y(value)) for i, value in enumerate(values) if value is not None]
        return join(*(tag("circle", cx=x, cy=y, r=radius, class_="own") for x, y in points))

    def draw(self, title: str, hints: Sequence[str], *marks: Html) -> Html:
        """Each layer's column shows its hint when pointed at, and links to its row."""
        parts = [*self._axes(), *marks]
        for index, hint in enumerate(hints):
            left = self.x(index) - self.pitch / 2
            column = tag("rect", x=left, y=0, width=self.pitch, height=self.height - _BOTTOM)
            parts.append(tag("a", tag("title", hint), column, href=f"#layer-{index + 1}"))
        return tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {self.height}", aria_label=title)

    def _axes(self) -> list[Html]:
        parts = []
        for value in self.ticks:
            y = self.y(value)
            parts.append(tag("path", d=f"M{_LEFT} {y:.1f}H{_WIDTH - _RIGHT}", class_="rule"))
            parts.append(tag("text", self.label(value), x=_LEFT - 8, y=y + 4, text_anchor="end"))
        step = max(int(round_step(self.layers / 24)), 1)  # at most 24 numbers label the axis
        for number in range(step, self.layers + 1, step):
            x, y = self.x(number - 1), self.height - 5
            parts.append(tag("text", number, x=x, y=y, text_anchor="middle"))
        return parts


def round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, 20... that reaches `least`."""
    least = max(least, 1)
    decade = 10 ** math.floor(math.log10(least))
    return next(decade * digit for digit in (1, 2, 5, 10) if decade * digit >= least)


def ticks(low: float, high: float, step: float) -> list[float]:
    first = math.floor(low / step)
    return [index * step for index in range(first, max(math.ceil(high / step), first + 1) + 1)]


def histogram(tensor: Tensor) -> Html:
    """Draw a tensor's counts on a logarithmic scale. A band marks the range of its quantizer."""
    seen, grid = tensor.observed, tensor.grid
    bottom, top = grid.lowest * grid.step, grid.threshold
    least, greatest = float(seen.minimum.min()), float(seen.maximum.max())
    low, high = min(least, bottom), max(greatest, top)

    def x(value: float) -> float:
        return 2 + (value - low) / (high - low) * (_SPARK_WIDTH - 4)

    # Interpolating the running count spreads a wide bin over the narrow ones that it covers.
    edges = np.linspace(low, high, _SPARK_BINS + 1)
    running = np.append(0, np.cumsum(seen.histogram.counts, dtype=np.float64))
    counts = np.diff(np.interp(edges, seen.histogram.edges, running))
    levels = np.log1p(np.maximum(counts, 0)) / np.log1p(max(counts.max(), 1))
    base, pitch = _SPARK_HEIGHT - 3, (_SPARK_WIDTH - 4) / _SPARK_BINS
    steps = "".join(f"V{base - math.ceil(v * (base - 2))}h{pitch:g}" for v in levels)
    hint = f"seen {least:.4g} to {greatest:.4g}; the grid holds {bottom:g} to {top:g}"
    bounds = "".join(f"M{x(bound):.1f} 0v{_SPARK_HEIGHT}" for bound in (bottom, top) if bound)
    return tag(
        "svg",
        tag("title", hint),
        tag("rect", x=x(bottom), width=x(top) - x(bottom), height=_SPARK_HEIGHT, class_="band"),
        tag("path", d=f"M2 {base}{steps}V{base}z", class_="counts"),
        tag("path", d=f"M{x(least):.1f} {base + 1}H{x(greatest):.1f}", class_="seen"),
        tag("path", d=bounds, class_="threshold"),
        viewBox=f"0 0 {_SPARK_WIDTH} {_SPARK_HEIGHT}",
        class_="histogram",
    )
