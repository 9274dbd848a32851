"""Global latitude-longitude grids: equiangular, with or without pole rows, and Gaussian."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from pear_jax.errors import InputError


@dataclass(frozen=True, repr=False)
class LatLonGrid:
    """Ascending latitudes, each with `columns` evenly spaced longitudes from 0."""

    latitudes: tuple[float, ...]
    columns: int

    def __post_init__(self) -> None:
        if isinstance(self.latitudes, int):
            raise InputError(
                "`latitudes` lists the rows' latitudes, and is not their number.\n"
                f"Use LatLonGrid.equiangular({self.latitudes}, {self.columns})."
            )

    @classmethod
    def equiangular(cls, rows: int, columns: int) -> Self:
        """Evenly spaced rows. An odd number includes both poles; an even one is cell-centred."""
        edge = 90.0 if rows % 2 else 90.0 - 90.0 / rows
        return cls(tuple(np.linspace(-edge, edge, rows).tolist()), columns)

    @classmethod
    def gaussian(cls, rows: int) -> Self:
        """Rows at the nodes of Gaussian quadrature, and twice as many columns."""
        sines, _ = np.polynomial.legendre.leggauss(rows)
        return cls(tuple(np.degrees(np.arcsin(sines)).tolist()), 2 * rows)

    def __repr__(self) -> str:
        return f"{self.rows} x {self.columns} latitude-longitude"

    @property
    def rows(self) -> int:
        """The number of latitudes."""
        return len(self.latitudes)

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.rows * self.columns

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field in a dataset: rows, then columns."""
        return (self.rows, self.columns)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of those axes."""
        return ("latitude", "longitude")

    @property
    def has_poles(self) -> bool:
        """Whether the outermost rows lie on the poles."""
        return abs(self.latitudes[0] + 90.0) < 1e-6

    @cached_property
    def longitudes(self) -> Float[np.ndarray, "column"]:
        """Each column's longitude, in degrees east."""
        return np.arange(self.columns) * 360.0 / self.columns

    @cached_property
    def latitude_bounds(self) -> Float[np.ndarray, "row+1"]:
        """The borders of the rows in degrees: midway between them, and at the poles."""
        centres = np.asarray(self.latitudes)
        return np.concatenate([[-90.0], (centres[1:] + centres[:-1]) / 2, [90.0]])

    @cached_property
    def cell_latitudes(self) -> Float[np.ndarray, "cell"]:
        """Each cell's centre, in degrees north."""
        return np.repeat(self.latitudes, self.columns)

    @cached_property
    def cell_longitudes(self) -> Float[np.ndarray, "cell"]:
        """Each cell's centre, in degrees east from 0 up to 360."""
        return np.tile(self.longitudes, self.rows)

    @cached_property
    def area_weights(self) -> Float[np.ndarray, "cell"]:
        """Cell areas over their mean, as in WeatherBench 2."""
        bands = np.diff(np.sin(np.radians(self.latitude_bounds)))
        return np.repeat(bands / bands.mean(), self.columns)

    @cached_property
    def quarter_turn(self) -> Int[np.ndarray, "cell"]:
        """The gather that turns a field 90 degrees east."""
        if self.columns % 4:
            raise InputError(
                f"a quarter turn of the {self} grid is not a whole number of columns.\n"
                "Use a grid whose column count divides by 4."
            )
        cells = np.arange(self.size).reshape(self.shape)
        return np.roll(cells, self.columns // 4, axis=1).ravel()
