"""A pair of axes in SVG, and the marks that the reports draw on them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sim.bench.intervals import Estimate
from sim.report.page import tag

Point = tuple[float, float]

_TOP, _RIGHT, _BOTTOM = 10, 16, 42


class Axis(NamedTuple):
    title: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]


def _ticks(low: float, high: float, step: float) -> list[tuple[float, str]]:
    places = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(place * step, f"{place * step:g}".replace("-", "\N{MINUS SIGN}")) for place in places]


def _round_step(span: float, count: int) -> float:
    magnitude = 10.0 ** math.floor(math.log10(span / count))
    return next(factor * magnitude for factor in (1, 2, 5, 10) if span / (factor * magnitude) <= count)


def exact_axis(title: str, low: float, high: float) -> Axis:
    return Axis(title, low, high, _ticks(low, high, _round_step(high - low, 10)))


def value_axis(title: str, values: Iterable[float]) -> Axis:
    """From round number to round number, taking in zero and every value."""
    spread = [0.0, *values]
    low, high = min(spread), max(spread)
    if high - low < 1:
        high = low + 1
    step = _round_step(high - low, 6)
    low, high = math.floor(low / step) * step, math.ceil(high / step) * step
    return Axis(title, low, high, _ticks(low, high, step))


def extent(estimates: Iterable[Estimate]) -> list[float]:
    return [value.mean + side * (value.ci95 or 0.0) for value in estimates for side in (-1, 1)]


class Chart:
    def __init__(
        self, label: str, x: Axis, y: Axis, size: tuple[int, int] = (520, 250), left: int = 52
    ) -> None:
        width, height = size
        self._x, self._y = x, y
        self._width, self._height = width - left - _RIGHT, height - _TOP - _BOTTOM
        self.svg = tag("svg", viewBox=f"0 0 {width} {height}", role="img", aria_label=label)
        floor = _TOP + self._height
        for value, text in y.ticks:
            level = _TOP + self._place(x.low, value)[1]
            self.svg.append(tag("path", d=f"M{left} {level:.1f}h{self._width}", css="rule"))
            self.svg.append(tag("text", text, x=left - 8, y=level + 4, text_anchor="end"))
        for value, text in x.ticks:
            self.svg.append(tag("text", text, x=left + self._place(value, y.low)[0], y=floor + 17))
        self.svg.append(tag("path", d=f"M{left} {floor}h{self._width}", css="axis"))
        self.svg.append(tag("text", x.title, x=left + self._width / 2, y=height - 4))
        self.svg.append(
            tag("text", y.title, transform=f"translate(12 {_TOP + self._height / 2}) rotate(-90)")
        )
        # An inner SVG clips whatever runs off the axes.
        self._plot = tag("svg", x=left, y=_TOP, width=self._width, height=self._height + 1)
        self.svg.append(self._plot)

    def lines(self, lines: Iterable[Sequence[Point]], css: str) -> None:
        path = "".join(self._path(points) for points in lines if points)
        self._plot.append(tag("path", d=path, css=f"line {css}"))

    def area(self, outline: Sequence[Point], css: str) -> None:
        self._plot.append(tag("path", d=self._path(outline) + "Z", css=f"area {css}"))

    def bar(self, left: float, right: float, value: Estimate, css: str) -> None:
        self.area([(left, 0), (left, value.mean), (right, value.mean), (right, 0)], css)
        self.whisker((left + right) / 2, value, "ink")

    def whisker(self, x: float, value: Estimate, css: str) -> None:
        if value.ci95 is not None:
            (across, top), (_, bottom) = (self._place(x, y) for y in extent([value]))
            path = f"M{across - 3:.1f} {top:.1f}h6m-3 0V{bottom:.1f}m-3 0h6"
            self._plot.append(tag("path", d=path, css=f"line thin {css}"))

    def dots(self, points: Iterable[Point], css: str, radius: float = 3.5) -> None:
        for across, down in dict.fromkeys(self._place(x, y) for x, y in points):
            self._plot.append(tag("circle", cx=across, cy=down, r=radius, css=f"area {css}"))

    def _place(self, x: float, y: float) -> Point:
        across = (x - self._x.low) / (self._x.high - self._x.low) * self._width
        down = (self._y.high - y) / (self._y.high - self._y.low) * self._height
        return round(across, 1), round(down, 1)

    def _path(self, points: Sequence[Point]) -> str:
        return "M" + " ".join("{:g},{:g}".format(*self._place(x, y)) for x, y in points)


def paired_bars(label: str, unit: str, pairs: Sequence[tuple[str, Estimate, Estimate]]) -> Element:
    """For each name, the baseline's bar and the adaptive one."""
    names = Axis("", -0.5, len(pairs) - 0.5, [(place, name) for place, (name, _, _) in enumerate(pairs)])
    heights = [max(0.0, value) for _, before, after in pairs for value in extent([before, after])]
    chart = Chart(label, names, value_axis(unit, heights))
    for place, (_, before, after) in enumerate(pairs):
        chart.bar(place - 0.32, place - 0.02, before, "baseline")
        chart.bar(place + 0.02, place + 0.32, after, "adaptive")
    return chart.svg
