"""The HEALPix grid, always in nested order."""

import enum
from dataclasses import dataclass
from functools import cached_property

import healpy
import numpy as np
from jaxtyping import Float, Int

from pear_jax.errors import InputError


class Order(enum.StrEnum):
    """The two ways in which files number HEALPix cells."""

    NESTED = "nested"
    RING = "ring"


@dataclass(frozen=True)
class HealpixGrid:
    """12 nside² cells of equal area; cell i has the children 4i to 4i + 3."""

    nside: int

    def __post_init__(self) -> None:
        if self.nside < 1 or self.nside & (self.nside - 1):
            raise InputError(f"nside {self.nside} is not a power of two.\nUse 16, 32, 64, ...")

    def __str__(self) -> str:
        return f"HEALPix nside {self.nside}"

    @property
    def size(self) -> int:
        """The number of cells."""
        return 12 * self.nside**2

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field in a dataset."""
        return (self.size,)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of those axes."""
        return ("cell",)

    @property
    def zoom(self) -> int:
        """The base-2 logarithm of nside, which CF calls the refinement level."""
        return self.nside.bit_length() - 1

    @cached_property
    def cell_latitudes(self) -> Float[np.ndarray, "cell"]:
        """Each cell's centre, in degrees north."""
        return healpy.pix2ang(self.nside, np.arange(self.size), nest=True, lonlat=True)[1]

    @cached_property
    def cell_longitudes(self) -> Float[np.ndarray, "cell"]:
        """Each cell's centre, in degrees east from 0 up to 360."""
        return healpy.pix2ang(self.nside, np.arange(self.size), nest=True, lonlat=True)[0]

    @cached_property
    def area_weights(self) -> Float[np.ndarray, "cell"]:
        """Cell areas over their mean."""
        return np.ones(self.size)

    @cached_property
    def ring_index(self) -> Int[np.ndarray, "cell"]:
        """Each cell's place in ring order, so `in_ring_order[ring_index]` is nested."""
        return healpy.nest2ring(self.nside, np.arange(self.size))

    @cached_property
    def nested_index(self) -> Int[np.ndarray, "cell"]:
        """The cell at each place in ring order, so `nested[nested_index]` is in ring order."""
        return healpy.ring2nest(self.nside, np.arange(self.size))

    @cached_property
    def ring_lengths(self) -> Int[np.ndarray, "ring"]:
        """Cells on each circle of latitude, from the north."""
        rings = np.arange(1, 4 * self.nside)
        return 4 * np.minimum(np.minimum(rings, rings[::-1]), self.nside)

    def shift_along_rings(self, shifts: Int[np.ndarray, "ring"]) -> Int[np.ndarray, "cell"]:
        """The gather that moves the values of each ring east by its own number of cells."""
        lengths = self.ring_lengths
        ring = np.repeat(np.arange(lengths.size), lengths)
        start = (np.cumsum(lengths) - lengths)[ring]
        source = start + (np.arange(self.size) - start - shifts[ring]) % lengths[ring]
        return self.nested_index[source[self.ring_index]]

    @cached_property
    def quarter_turn(self) -> Int[np.ndarray, "cell"]:
        """The gather that turns a field 90 degrees east."""
        return self.shift_along_rings(self.ring_lengths // 4)
