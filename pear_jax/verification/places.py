"""Regions to score over, and points to follow."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import Grid

# South, north, west and east edges in degrees.
REGIONS = {
    "global": (-90, 90, 0, 360),
    "northern_extratropics": (20, 90, 0, 360),
    "tropics": (-20, 20, 0, 360),
    "southern_extratropics": (-90, -20, 0, 360),
    "arctic": (60, 90, 0, 360),
    "antarctic": (-90, -60, 0, 360),
    "europe": (35, 75, -12.5, 42.5),
    "north_america": (25, 60, -120, -75),
    "north_atlantic": (25, 65, -70, -10),
    "north_pacific": (25, 60, 145, -130),
    "east_asia": (25, 60, 102.5, 150),
    "australia_new_zealand": (-45, -12.5, 120, 175),
}
DEFAULT_REGIONS = ("northern_extratropics", "tropics", "southern_extratropics")
DEFAULT_POINTS = ("Gothenburg=57.7,12", "Singapore=1.3,103.8", "Hobart=-42.9,147.3")
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Region:
    """A box that includes its edges and runs east from `west`, across any meridian."""

    name: str
    south: float
    north: float
    west: float
    east: float

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a known name, or `name=south,north,west,east`."""
        if text in REGIONS:
            return cls(text, *REGIONS[text])
        if "," not in text:
            raise unknown_name("region", text, REGIONS)
        name, edges = _named_numbers(text)
        if len(edges) != 4 or not -90 <= edges[0] < edges[1] <= 90 or name == "global":
            raise InputError(
                f"{text!r} is not a region.\n"
                "Write name=south,north,west,east in degrees, like sahel=10,20,-15,35."
            )
        return cls(name, *edges)

    def weights(self, grid: Grid) -> Float[np.ndarray, "cell"]:
        """Area weights that add up to one, over the cells whose centres lie inside."""
        width = (self.east - self.west) % 360 or 360
        inside = (grid.cell_longitudes - self.west + _ROUNDING) % 360 <= width + 2 * _ROUNDING
        inside &= grid.cell_latitudes >= self.south - _ROUNDING
        inside &= grid.cell_latitudes <= self.north + _ROUNDING
        if not inside.any():
            raise InputError(
                f"the region {self.name} holds no cell of the {grid} grid.\n"
                "Widen it, or follow one place with --points."
            )
        weights = grid.area_weights * inside
        return weights / weights.sum()


@dataclass(frozen=True)
class Point:
    """A named place, in degrees north and east."""

    name: str
    latitude: float
    longitude: float

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `name=latitude,longitude`; the name may be left out."""
        name, position = _named_numbers(text)
        if len(position) != 2 or abs(position[0]) > 90:
            raise InputError(
                f"{text!r} is not a point.\n"
                "Write name=latitude,longitude in degrees, like Seoul=37.6,127."
            )
        return cls(name, *position)

    def nearest_cell(self, grid: Grid) -> int:
        """The cell whose centre is closest along the sphere."""
        latitudes, latitude = np.radians(grid.cell_latitudes), np.radians(self.latitude)
        apart = np.radians(grid.cell_longitudes - self.longitude)
        along_axis = np.sin(latitudes) * np.sin(latitude)
        return int(np.argmax(along_axis + np.cos(latitudes) * np.cos(latitude) * np.cos(apart)))


def parse_regions(texts: Iterable[str]) -> list[Region]:
    """The globe, then the given regions."""
    return list({region.name: region for region in map(Region.parse, ("global", *texts))}.values())


def parse_points(texts: Iterable[str]) -> list[Point]:
    """The given points. Of two with one name, the later counts."""
    return list({point.name: point for point in map(Point.parse, texts)}.values())


def _named_numbers(text: str) -> tuple[str, list[float]]:
    """Split `name=1,2`. No numbers come back if one is unreadable."""
    name, _, listed = text.rpartition("=")
    try:
        numbers = [float(part) for part in listed.split(",")]
    except ValueError:
        numbers = []
    return name or listed, numbers if all(map(math.isfinite, numbers)) else []
