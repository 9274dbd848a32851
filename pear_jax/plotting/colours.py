"""Bands of colour with round edges, as on a weather chart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from matplotlib.colors import LinearSegmentedColormap, to_hex

from pear_jax.reports.globe import percentiles

MISSING = "#c8c8c8"
_MOST_BANDS = 22
_MOST_LETTERS = 28
"""Of all labels under the narrowest map."""


@dataclass(frozen=True)
class Shading:
    """One colour more than edges: the first and the last colour are for all values beyond."""

    edges: tuple[float, ...]
    colours: tuple[str, ...]

    @property
    def ticks(self) -> tuple[float, ...]:
        """The edges to label, of which zero is one if it is an edge."""
        every = math.ceil(len(self.edges) / 11)
        if self.edges[0] == -self.edges[-1] and 0 not in self.edges:
            if sum(len(f"{edge:g}") for edge in self.edges) <= _MOST_LETTERS:
                return self.edges
            upper = self.edges[len(self.edges) // 2 :: every]
            return (*(-edge for edge in reversed(upper)), *upper)
        first = -round(self.edges[0] / (self.edges[1] - self.edges[0])) % every
        return self.edges[first::every]


@dataclass(frozen=True)
class Ramp:
    """Colours from low to high, which `shading` fits to a field."""

    colours: str
    below: str = ""
    """The colours under `centre`; `colours` then starts there."""
    centre: float = 0
    symmetric: bool = False
    """Reach equally far to both sides of zero, with one white band around it."""
    widening: bool = False
    """Symmetric bands that widen as 1, 2, 5, to show small values and large ones alike."""
    from_zero: bool = False
    edges: tuple[float, ...] = ()
    """Edges that hold whatever the values are."""

    def shading(
        self, values: Float[np.ndarray, "sample"], interval: float | None = None
    ) -> Shading:
        """Bands that cover all but the most extreme `values`, and fit contours `interval` apart."""
        if self.symmetric:
            reach = percentiles(np.abs(values), 99.5)[0]
            edges = _widening(reach, 6) if self.widening else _multiples(round_up(reach / 7), 1, 6)
            colours = (*_blend(self.below, 7)[:-1], "#ffffff", *_blend(self.colours, 7)[1:])
            return Shading((*(-edge for edge in reversed(edges)), *edges), colours)
        low, high = percentiles(values, 0.2, 99.8)
        edges = self.edges or self._edges(low, high, interval)
        under = sum(edge <= self.centre for edge in edges) if self.below else 0
        if under == len(edges) and edges[-1] < self.centre:
            under += 1
        over = len(edges) + 1 - under
        # Both sides change colour at one rate, so the shorter one does not reach its darkest.
        longest = max(under, over)
        lower = _blend(self.below, longest)[-under:] if under else ()
        return Shading(edges, (*lower, *_blend(self.colours, longest)[:over]))

    def _edges(self, low: float, high: float, interval: float | None) -> tuple[float, ...]:
        low = 0 if self.from_zero else low
        least = (high - low) / _MOST_BANDS or abs(high) / 100 or 1
        width = (
            interval * 2 ** math.ceil(math.log2(least / interval)) if interval else round_up(least)
        )
        first = math.floor(low / width) + 1
        return _multiples(width, first, max(math.ceil(high / width) - 1, first + 1))


def error_shading(errors: Sequence[Float[np.ndarray, "sample"]]) -> Shading:
    """Bands for the errors of several leads. They widen if even ones would leave a lead white."""
    reaches = [percentiles(np.abs(values), 99.5)[0] for values in errors]
    reaches = [reach for reach in reaches if reach] or [1]
    ramp = replace(SIGNED, widening=4 * min(reaches) < max(reaches))
    return ramp.shading(np.concatenate([np.empty(0), *errors]))


def round_up(value: float) -> float:
    """The next of 1, 2, 4, 5 and 8 times a power of ten; 1 for zero."""
    if value <= 0:
        return 1
    power = 10.0 ** math.floor(math.log10(value))
    return next(factor * power for factor in (1, 2, 4, 5, 8, 10) if factor * power >= value)


def _multiples(width: float, first: int, last: int) -> tuple[float, ...]:
    return tuple(float(f"{width * index:.10g}") for index in range(first, last + 1))


def _widening(reach: float, count: int) -> tuple[float, ...]:
    """The last `count` of 1, 2 and 5 times a power of ten that do not pass `reach`."""
    reach = reach or 10
    top = math.floor(math.log10(reach))
    edges = (float(f"{n}e{power}") for power in range(top - count, top + 1) for n in (1, 2, 5))
    return tuple(edge for edge in edges if edge <= reach)[-count:]


def _blend(colours: str, count: int) -> tuple[str, ...]:
    ramp = LinearSegmentedColormap.from_list("", colours.split())
    return tuple(map(to_hex, ramp(np.linspace(0, 1, count))))


PRESSURE = Ramp(
    "#fdf6e3 #f9d99a #f0a860 #d9733f", "#6a4c9c #5b7fc7 #7fb5dc #bfe0ee #eef7fa", centre=1012
)
TEMPERATURE = Ramp(
    "#bfe6b0 #f3f2a0 #fbc96b #f28a45 #cf3f35", "#d9a8d6 #9068b8 #5673c4 #6fb1e0 #d3eef7"
)
HEIGHT = Ramp("#8562ad #5f86cc #7fc0dd #b5e2c0 #f1f2a9 #fbc677 #ea7f55")
WIND = Ramp("#ffffff #d5eef0 #94d6ae #d9e66f #fbc04d #ee6f3e #c23a7b #7a3a9e", from_zero=True)
MOISTURE = Ramp("#fbf5e6 #e0efc2 #9fd6b4 #55b3c4 #3a7fbf #4a4aa0", from_zero=True)
PRECIPITATION = Ramp(
    "#ffffff #bfe6ee #5aa9dd #3d62c0 #9a4fc0 #e8508a #f7a541",
    edges=(0.1, 0.5, 1, 2, 4, 10, 25, 50, 100),
)
SIGNED = Ramp("#ffffff #f9c3a4 #dd6a55 #9e1229", "#1a569c #4a9ac7 #b3d6e8 #ffffff", symmetric=True)
SPREAD = Ramp("#ffffff #e6dcf0 #bfa3d9 #a064bd #7a2a8f", from_zero=True)
PLAIN = Ramp("#fdf8d0 #b9e2b0 #5fbfc0 #3a86bd #474a9e")
