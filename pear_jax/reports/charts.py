"""Line charts as inline SVG. They are so cheap to draw that every field can have its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pear_jax.reports.page import Html, tag
from pear_jax.reports.style import LineStyle, number

_WIDTH, _HEIGHT = 290, 205
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 282, 8, 170
_MOST_DOTS = 10


@dataclass(frozen=True, eq=False)
class Line:
    """One series of a chart.

    Points that are not finite are left out. `band` holds a lower and an upper bound.
    """

    name: str
    style: LineStyle
    x: Float[np.ndarray, "point"]
    y: Float[np.ndarray, "point"]
    band: tuple[Float[np.ndarray, "point"], Float[np.ndarray, "point"]] | None = None
    bars: bool = False
    """Draw a bar up from zero at each `x`, as in a histogram."""


@dataclass(frozen=True)
class Axis:
    """A chart's axis: its label, its scale and what it covers."""

    label: str = ""
    log: bool = False
    include: tuple[float, ...] = ()
    """Values that the axis covers whatever the lines hold."""
    limits: tuple[float, float] = (-math.inf, math.inf)
    """Lines are cut off beyond these, so that one runaway does not flatten the rest."""
    mark: float | None = None
    """A value to draw a rule at."""
    unit: float = 1
    """Ticks fall on round multiples of this, such as 6 for hours."""
    least_step: float = 0


def chart(title: str, lines: Sequence[Line], x: Axis, y: Axis) -> Html:
    """A captioned chart, or nothing if no line has a point to draw."""
    masks = [_drawable(line.x, x) & _drawable(line.y, y) for line in lines]
    drawn = [(line, mask) for line, mask in zip(lines, masks, strict=True) if mask.any()]
    if not drawn:
        return Html()
    across = _Scale(x, np.concatenate([line.x[mask] for line, mask in drawn]), _LEFT, _RIGHT, 0)
    up = _Scale(y, np.concatenate([line.y[mask] for line, mask in drawn]), _BOTTOM, _TOP, 0.04)

    rules = "".join(f"M{_LEFT} {at:.0f}H{_RIGHT}" for at, _ in up.ticks)
    rules += "".join(f"M{at:.0f} {_TOP}V{_BOTTOM}" for at, _ in across.ticks)
    frame = [
        tag("path", d=rules, class_="rules"),
        *(tag("text", text, x=_LEFT - 5, y=round(at), class_="y") for at, text in up.ticks),
        *(tag("text", text, x=round(at), y=_BOTTOM + 14, class_="x") for at, text in across.ticks),
        tag("text", x.label, x=(_LEFT + _RIGHT) // 2, y=_HEIGHT - 5, class_="x"),
    ]
    if y.mark is not None:
        frame.append(tag("path", d=f"M{_LEFT} {up(y.mark):.0f}H{_RIGHT}", class_="mark"))
    # Drawn last to first, so that the first model lies on top; the inner SVG clips.
    marks = (_marks(line, mask, across, up) for line, mask in reversed(drawn))
    box = f"0 {_TOP - 3} {_WIDTH} {_BOTTOM - _TOP + 6}"
    plot = tag("svg", marks, y=_TOP - 3, width=_WIDTH, height=_BOTTOM - _TOP + 6, viewBox=box)
    drawing = tag("svg", frame, plot, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", class_="chart", role="img")
    return tag("figure", tag("figcaption", title, " ", tag("small", y.label)), drawing)


def _drawable(values: Float[np.ndarray, "point"], axis: Axis) -> np.ndarray:
    return np.isfinite(values) & ((values > 0) | (not axis.log))


def _marks(line: Line, mask: np.ndarray, across: "_Scale", up: "_Scale") -> list[Html]:
    x, y, colour, marks = across(line.x[mask]), up(line.y[mask]), line.style.colour, []
    if line.bars:
        bars = "".join(f"M{a:.1f} {up(0):.1f}V{b:.1f}" for a, b in zip(x, y, strict=True))
        width = f"{0.9 * (across(1) - across(0)):.1f}"
        look = {"stroke": colour, "stroke_width": width, "class_": "bars"}
        return [tag("path", tag("title", line.name), d=bars, **look)]
    if line.band:
        lower, upper = (up(bound[mask]) for bound in line.band)
        if (known := np.isfinite(lower + upper)).any():
            outline = _points(
                np.r_[x[known], x[known][::-1]], np.r_[lower[known], upper[known][::-1]]
            )
            marks.append(tag("polygon", points=outline, fill=colour, class_="band"))
    dashes = " ".join(f"{1.5 * length:g}" for length in line.style.dashes) or None
    stroke = {"stroke": colour, "stroke_dasharray": dashes, "class_": "line"}
    marks.append(tag("polyline", tag("title", line.name), points=_points(x, y), **stroke))
    if x.size <= (1 if dashes else _MOST_DOTS):
        dots = zip(x.round(1), y.round(1), strict=True)
        marks += [tag("circle", cx=cx, cy=cy, r=2.3, fill=colour) for cx, cy in dots]
    return marks


def _points(x: Float[np.ndarray, "point"], y: Float[np.ndarray, "point"]) -> str:
    return " ".join(f"{a:.0f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


class _Scale:
    """Maps values to positions between `start` and `end`, and picks round ticks."""

    def __init__(
        self, axis: Axis, values: Float[np.ndarray, "point"], start: int, end: int, padding: float
    ) -> None:
        self._log, self._start, self._end = axis.log, start, end
        covered = np.r_[values.clip(*axis.limits), axis.include]
        low, high = self._linear(covered.min()), self._linear(covered.max())
        if high - low <= 1e-6 * abs(high):
            low, high = low - (abs(low) * 1e-3 or 1), high + (abs(high) * 1e-3 or 1)
        # An end that was asked for, such as zero, stays the end.
        asked, room = [self._linear(value) for value in axis.include], padding * (high - low)
        self._low = low if low in asked else low - room
        self._high = high if high in asked else high + room
        ticks = self._log_ticks() if axis.log else self._linear_ticks(axis)
        self.ticks = [(float(self(value)), text) for value, text in ticks]

    def __call__(self, values: float | np.ndarray) -> np.ndarray:
        share = (self._linear(values) - self._low) / (self._high - self._low)
        return self._start + np.clip(share, -20, 20) * (self._end - self._start)

    def _linear(self, values: float | np.ndarray) -> np.ndarray:
        return np.log10(values) if self._log else np.asarray(values, float)

    def _multiples(self, step: float) -> list[float]:
        first, last = math.ceil(self._low / step - 1e-6), math.floor(self._high / step + 1e-6)
        return [step * index for index in range(first, last + 1)]

    def _linear_ticks(self, axis: Axis) -> list[tuple[float, str]]:
        least = max((self._high - self._low) / 6, axis.least_step) / axis.unit
        power = 10.0 ** math.floor(math.log10(least))
        step = axis.unit * next(k * power for k in (1, 2, 5, 10) if k * power >= least)
        values = self._multiples(step)
        size = math.floor(math.log10(max(map(abs, values), default=0) or 1))
        decimals = -math.floor(math.log10(step) + 1e-9)
        if -3 <= size < 7:
            return [(value, f"{value:,.{max(decimals, 0)}f}") for value in values]
        digits = size + decimals + 1
        return [
            (value, f"{value / 10**size:.{digits - 1}f}e{size}" if value else "0")
            for value in values
        ]

    def _log_ticks(self) -> list[tuple[float, str]]:
        span = self._high - self._low
        if span > 2.2:
            values = [10.0**power for power in self._multiples(math.ceil(span / 6))]
        else:
            powers = range(math.floor(self._low), math.ceil(self._high) + 1)
            values = [factor * 10.0**power for power in powers for factor in (1, 2, 5)]
        inside = (v for v in values if self._low - 1e-9 <= math.log10(v) <= self._high + 1e-9)
        return [(value, number(value, 1)) for value in inside]
