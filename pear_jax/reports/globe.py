"""Global maps on the Mollweide projection, which like HEALPix keeps areas."""

import io
import math
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Self

import healpy
import numpy as np
from jaxtyping import Float, Int
from matplotlib import colormaps
from PIL import Image

from pear_jax.grids import Grid, HealpixGrid
from pear_jax.reports.page import Html, image, tag
from pear_jax.reports.style import FAINT, INK

_WIDTH, _HEIGHT = 400, 200
_SHADES = 15
_MISSING, _OUTSIDE = _SHADES, _SHADES + 1


@dataclass(frozen=True)
class ColourScale:
    """A Matplotlib colour map between two values."""

    colours: str
    low: float
    high: float

    @classmethod
    def spanning(cls, values: np.ndarray, colours: str = "viridis") -> Self:
        """A scale over all but the most extreme values."""
        low, high = percentiles(values, 0.5, 99.5)
        return cls(colours, *_rounded(low, high))

    @classmethod
    def from_zero(cls, values: np.ndarray) -> Self:
        """A scale for magnitudes."""
        return cls("YlOrRd", *_rounded(0, percentiles(values, 99)[0]))

    @classmethod
    def around_zero(cls, values: np.ndarray) -> Self:
        """A scale for signed errors, white at zero."""
        _, limit = _rounded(0, percentiles(np.abs(values), 99)[0])
        return cls("RdBu_r", -limit, limit)

    @property
    def palette(self) -> Int[np.ndarray, "shade 3"]:
        return colormaps[self.colours]((np.arange(_SHADES) + 0.5) / _SHADES, bytes=True)[:, :3]

    def bar(self, units: str) -> Html:
        """The colour bar, labelled at its ends."""
        stops = ",".join(
            f"#{bytes(colour).hex()} 0 {100 * (shade + 1) / _SHADES:.1f}%"
            for shade, colour in enumerate(self.palette)
        )
        labels = (f"{self.low:,.6g}", units, f"{self.high:,.6g}")
        strip = tag("div", style=f"background:linear-gradient(90deg,{stops})")
        return tag("div", strip, tag("div", (tag("span", text) for text in labels)), class_="scale")


def globe(values: Float[np.ndarray, "cell"], grid: Grid, scale: ColourScale, title: str) -> Html:
    """A captioned map, grey where `values` is not finite. The page needs `outlines` once."""
    shares = np.clip((values.astype(float) - scale.low) / (scale.high - scale.low), 0, 1 - 1e-9)
    shades = np.where(np.isfinite(values), shares * _SHADES, _MISSING)
    drawn = Image.fromarray(np.append(shades, _OUTSIDE).astype(np.uint8)[pixel_cells(grid)])
    drawn.putpalette(scale.palette.tobytes() + bytes([200] * 3 + [255] * 3))
    buffer = io.BytesIO()
    drawn.save(buffer, "png")
    lines = tag("svg", tag("use", href="#outlines"), viewBox=f"0 0 {_WIDTH} {_HEIGHT}")
    body = tag("div", image(buffer.getvalue(), title), lines, class_="map")
    return tag("figure", tag("figcaption", title), body)


def outlines(coasts: bool) -> Html:
    """The lines that all maps on a page share. A simulated planet has no coasts."""
    along = np.linspace(-1, 1, 61)
    meridians = [(90 * along, np.full(61, longitude)) for longitude in range(-180, 181, 60)]
    parallels = [(np.full(2, latitude), np.array([-180, 180])) for latitude in range(-60, 61, 30)]
    paths = [tag("path", d=_path(meridians + parallels), stroke=FAINT, stroke_width=0.35)]
    if coasts:
        paths.append(tag("path", d=_path(coastlines()), stroke=INK, stroke_width=0.6))
    return tag("svg", tag("defs", tag("g", paths, id="outlines")), width=0, height=0)


def project(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pixel positions of points in degrees, with longitudes from -180 to 180."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 1001)
    angle = np.interp(latitude, _latitude_of(angles), angles)
    return _WIDTH / 2 * (1 + longitude / 180 * np.cos(angle)), _HEIGHT / 2 * (1 - np.sin(angle))


@cache
def pixel_cells(grid: Grid) -> Int[np.ndarray, "row column"]:
    """The cell under each pixel; `grid.size` outside the ellipse."""
    angle = np.arcsin(1 - (2 * np.arange(_HEIGHT)[:, None] + 1) / _HEIGHT)
    longitude = 180 * ((2 * np.arange(_WIDTH) + 1) / _WIDTH - 1) / np.cos(angle)
    latitude = np.broadcast_to(_latitude_of(angle), longitude.shape)
    if isinstance(grid, HealpixGrid):
        cells = healpy.ang2pix(grid.nside, longitude, latitude, nest=True, lonlat=True)
    else:
        rows = np.searchsorted(grid.latitude_bounds[1:-1], latitude)
        columns = np.round(longitude / 360 * grid.columns).astype(int) % grid.columns
        cells = rows * grid.columns + columns
    return np.where(np.abs(longitude) <= 180, cells, grid.size)


def _latitude_of(angle: np.ndarray) -> np.ndarray:
    return np.degrees(np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1)))


def coastlines(fine: bool = False) -> list[tuple[np.ndarray, np.ndarray]]:
    """The latitudes and longitudes of each line. The `fine` ones bear zooming in."""
    name = "coastlines_fine.txt" if fine else "coastlines.txt"
    text = resources.files(__package__).joinpath(name).read_text(encoding="ascii")
    lines = (np.array(line.split(), float) for line in text.splitlines() if line[0] != "#")
    return [(line[0::2], line[1::2]) for line in lines]


def _path(lines: list[tuple[np.ndarray, np.ndarray]]) -> str:
    projected = (zip(*project(*line), strict=True) for line in lines)
    return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line) for line in projected)


def percentiles(values: np.ndarray, *percents: float) -> list[float]:
    """Percentiles of the finite values, which are zero if there are none."""
    finite = values[np.isfinite(values)]
    return np.percentile(finite if finite.size else [0.0], percents).tolist()


def _rounded(low: float, high: float) -> tuple[float, float]:
    """Widen a range to ends that are round at two digits of its width."""
    if high <= low:
        return low, low + max(abs(low), 1)
    step = 10.0 ** (math.floor(math.log10(high - low)) - 1)
    return step * math.floor(low / step), step * math.ceil(high / step)
