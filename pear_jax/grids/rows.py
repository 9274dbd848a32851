"""Grids made of evenly filled circles of latitude: regular, Gaussian, reduced and octahedral."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from pear_jax.grids.latlon import LatLonGrid


@dataclass(frozen=True, repr=False)
class RowGrid:
    """Rows from the south, each running east from its own first longitude."""

    latitudes: tuple[float, ...]
    lengths: tuple[int, ...]
    first_longitudes: tuple[float, ...]

    @classmethod
    def of(cls, grid: LatLonGrid) -> Self:
        """A regular grid as rows."""
        return cls(grid.latitudes, (grid.columns,) * grid.rows, (0.0,) * grid.rows)

    def __repr__(self) -> str:
        if len(set(self.lengths)) == 1:
            return f"{len(self.lengths)} x {self.lengths[0]} latitude-longitude"
        return f"reduced, {self.size:,} points in {len(self.lengths)} rows"

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def starts(self) -> Int[np.ndarray, "row+1"]:
        """The first cell of each row, and then the number of cells."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @cached_property
    def latitude_bounds(self) -> Float[np.ndarray, "row+1"]:
        return LatLonGrid(self.latitudes, 1).latitude_bounds

    @cached_property
    def cell_latitudes(self) -> Float[np.ndarray, "cell"]:
        return np.repeat(self.latitudes, self.lengths)

    @cached_property
    def cell_longitudes(self) -> Float[np.ndarray, "cell"]:
        rows = zip(self.first_longitudes, self.lengths, strict=True)
        return np.concatenate([first + np.arange(length) * 360 / length for first, length in rows])

    @cached_property
    def area_weights(self) -> Float[np.ndarray, "cell"]:
        bands = np.diff(np.sin(np.radians(self.latitude_bounds)))
        return np.repeat(bands / self.lengths, self.lengths) * self.size / 2
