"""Where places lie on a map. viewer.js repeats `Projection.unproject`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from pear_jax.reports.globe import coastlines
from pear_jax.verification.places import Region

_DIAMETER = 2 * 180 / np.pi
"""Of the globe, in degrees of arc: the unit of the map's plane."""
_WIDEST_STEREOGRAPHIC = 150

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Projection:
    """Plate carrée about `longitude`, or stereographic about a place, which keeps shapes."""

    longitude: float
    latitude: float | None = None
    """None for plate carrée."""

    def project(self, latitude: np.ndarray, longitude: np.ndarray) -> Pair:
        """Positions to the right of and above the centre."""
        east = (np.asarray(longitude) - self.longitude + 180) % 360 - 180
        if self.latitude is None:
            return east, np.asarray(latitude, float)
        centre, north, east = np.radians(self.latitude), np.radians(latitude), np.radians(east)
        towards = np.cos(north) * np.cos(east)
        nearness = np.sin(centre) * np.sin(north) + np.cos(centre) * towards
        scale = _DIAMETER / np.maximum(1 + nearness, 1e-9)
        up = np.cos(centre) * np.sin(north) - np.sin(centre) * towards
        return scale * np.cos(north) * np.sin(east), scale * up

    def unproject(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Latitudes, and longitudes within 180 degrees of the centre's."""
        if self.latitude is None:
            return np.clip(y, -90, 90), x + self.longitude
        centre, x, y = np.radians(self.latitude), x / _DIAMETER, y / _DIAMETER
        squared = x**2 + y**2
        sine = ((1 - squared) * np.sin(centre) + 2 * y * np.cos(centre)) / (1 + squared)
        east = np.arctan2(2 * x, (1 - squared) * np.cos(centre) - 2 * y * np.sin(centre))
        return np.degrees(np.arcsin(np.clip(sine, -1, 1))), np.degrees(east) + self.longitude

    def north(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The unit vector that points north on the map."""
        across = self.unproject(x + 0.01, y)[0] - self.unproject(x - 0.01, y)[0]
        up = self.unproject(x, y + 0.01)[0] - self.unproject(x, y - 0.01)[0]
        length = np.maximum(np.hypot(across, up), 1e-12)
        return across / length, up / length


@dataclass(frozen=True)
class MapFrame:
    """The rectangle of a projection's plane that holds a region."""

    projection: Projection
    left: float
    right: float
    bottom: float
    top: float

    @classmethod
    def around(cls, region: Region) -> Self:
        """Plate carrée for the globe and wide bands, and stereographic for the rest."""
        south, north = region.south, region.north
        width = (region.east - region.west) % 360 or 360
        middle = 0 if width == 360 else (region.west + width / 2 + 180) % 360 - 180
        if width == 360 and ((north == 90 and south >= 0) or (south == -90 and north <= 0)):
            projection = Projection(0, 90 if north == 90 else -90)
        elif max(width, north - south) <= _WIDEST_STEREOGRAPHIC:
            projection = Projection(middle, (south + north) / 2)
        else:
            return cls(Projection(middle), -width / 2, width / 2, south, north)
        along = np.linspace(0, 1, 41)
        x, y = projection.project(
            *np.meshgrid(south + along * (north - south), region.west + along * width)
        )
        return cls(projection, float(x.min()), float(x.max()), float(y.min()), float(y.max()))

    @property
    def width(self) -> float:
        return self.right - self.left

    @property
    def aspect(self) -> float:
        """Width over height."""
        return self.width / (self.top - self.bottom)

    @property
    def is_wide(self) -> bool:
        """Whether it spans so much that every second contour is enough."""
        return self.width > 200

    def lattice(self, columns: int) -> Pair:
        """The centres of nearly square tiles, by row from the bottom and by column."""
        rows = max(round(columns / self.aspect), 2)
        x = self.left + (np.arange(columns) + 0.5) / columns * self.width
        y = self.bottom + (np.arange(rows) + 0.5) / rows * (self.top - self.bottom)
        across, up = np.meshgrid(x, y)
        return across, up

    @cached_property
    def extent(self) -> Region:
        """A box of latitudes and longitudes that holds the whole rectangle."""
        x = np.linspace(self.left, self.right, 201)
        y = np.linspace(self.bottom, self.top, 201)
        latitudes, longitudes = self.projection.unproject(*np.meshgrid(x, y))
        edges = (latitudes.min(), latitudes.max(), longitudes.min(), longitudes.max())
        return Region("", *map(float, edges))

    def coastlines(self) -> list[Float[np.ndarray, "point 2"]]:
        return self._visible(coastlines(fine=True))

    def graticule(self) -> list[Float[np.ndarray, "point 2"]]:
        spacing, along = 30 if self.width > 120 else 10, np.linspace(-1, 1, 181)
        reach = 90 if self.projection.latitude is None else 80
        meridians = [(reach * along, np.full(181, east)) for east in range(0, 360, spacing)]
        parallels = [(np.full(181, north), 180 * along) for north in range(-90, 90, spacing)[1:]]
        return self._visible(meridians + parallels)

    def _visible(self, lines: list[Pair]) -> list[Float[np.ndarray, "point 2"]]:
        """The lines on the plane, cut where they leave the frame or cross its far meridian."""
        pieces, margin = [], 10
        for line in lines:
            x, y = self.projection.project(*line)
            near = (x > self.left - margin) & (x < self.right + margin)
            near &= (y > self.bottom - margin) & (y < self.top + margin)
            joined = near[1:] & near[:-1] & (np.abs(np.diff(x)) < 180)
            if joined.any():
                pieces += np.split(np.column_stack([x, y]), np.flatnonzero(~joined) + 1)
        return [piece for piece in pieces if len(piece) > 1]
