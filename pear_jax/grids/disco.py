"""Filter bases of discrete-continuous (DISCO) convolutions between latitude-longitude grids."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from pear_jax.grids.latlon import LatLonGrid

BEARINGS = 4
FILTERS = 1 + BEARINGS
"""A hat on the centre, and one to the north, east, south and west of it."""


class DiscoFilters(NamedTuple):
    """The source rows that each target row reads, and the filters' zonal spectra on them.

    All points of a row share their filters, so each filter is a product in zonal wavenumber.
    """

    rows: Int[np.ndarray, "target_row band"]
    responses: Complex[np.ndarray, "target_row band order filter"]


@lru_cache(maxsize=32)
def disco_filters(source: LatLonGrid, target: LatLonGrid, cutoff: float) -> DiscoFilters:
    """The filters of `disco_weights`, by zonal wavenumber."""
    rows, weights = disco_weights(source, target, cutoff)
    return DiscoFilters(rows, np.fft.rfft(weights, axis=2).conj().astype(np.complex64))


def disco_weights(
    source: LatLonGrid, target: LatLonGrid, cutoff: float
) -> tuple[Int[np.ndarray, "target_row band"], Float[np.ndarray, "target_row band column filter"]]:
    """Area-weighted hats within `cutoff` radians of each row's first point, each with a unit sum.

    They come with the source rows that they lie on.
    """
    latitudes, centres = np.radians(source.latitudes), np.radians(target.latitudes)[:, None]
    gaps = np.abs(latitudes - centres)
    rows = np.argsort(gaps, axis=1)[:, : (gaps < cutoff).sum(axis=1).max()]
    hats = _hats(centres[..., None], latitudes[rows][..., None], source.longitudes, cutoff)
    weights = hats * source.area_weights.reshape(source.shape)[rows][..., None]
    weights /= np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1e-9)
    return rows, weights


def _hats(
    centre: np.ndarray, latitude: np.ndarray, longitudes: np.ndarray, cutoff: float
) -> Float[np.ndarray, "target_row band column filter"]:
    """Filters, piecewise linear in the distance and bearing from a centre at longitude 0."""
    turn = np.radians(longitudes)
    east = np.cos(latitude) * np.sin(turn)
    north = np.cos(centre) * np.sin(latitude) - np.sin(centre) * np.cos(latitude) * np.cos(turn)
    up = np.sin(centre) * np.sin(latitude) + np.cos(centre) * np.cos(latitude) * np.cos(turn)
    radial = np.arctan2(np.hypot(east, north), up)[..., None] / (cutoff / 2)
    sector = np.arctan2(east, north)[..., None] * BEARINGS / (2 * np.pi) - np.arange(BEARINGS)
    angular = (sector + BEARINGS / 2) % BEARINGS - BEARINGS / 2
    return np.concatenate([_hat(radial), _hat(radial - 1) * _hat(angular)], axis=-1)


def _hat(x: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.abs(x), 0)
