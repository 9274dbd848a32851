"""Local filters along and across circles of latitude, between grids of different resolution.

Each comes in three orders, which read a field's mean, slope and curvature around a point. The
zonal ones are defined wave by wave and pass only waves that both grids can hold. They cannot alias,
so they commute with a turn by any angle, however the cells of the two grids lie to each other.
"""

import functools

import numpy as np
from jaxtyping import Float, Int

from pear_jax.grids.latlon import LatLonGrid
from pear_jax.grids.names import Grid
from pear_jax.grids.rings import ring_layout

ORDERS = 3

_REACH = 2.0
"""Rows of tokens that a meridional filter spans to either side."""


@functools.cache
def quadrant_cells(grid: Grid) -> Int[np.ndarray, "ring place quadrant"]:
    """Each ring cut into four. A short ring runs on past its quadrant; filters ignore the rest."""
    rings = ring_layout(grid)
    lengths = rings.lengths[:, None, None]
    places = np.arange(rings.lengths.max() // 4)[:, None] + np.arange(4) * lengths // 4
    return rings.cells[np.arange(len(lengths))[:, None, None], places % lengths]


@functools.cache
def quadrant_slots(grid: Grid) -> Int[np.ndarray, "cell"]:
    """Where each cell lies in `quadrant_cells`, flattened."""
    return np.unique(quadrant_cells(grid), return_index=True)[1]


@functools.cache
def zonal_filters(
    grid: Grid, tokens: LatLonGrid, *, to_tokens: bool
) -> Float[np.ndarray, "ring target order quadrant source"]:
    """Weights along each ring of `grid`, between its cells and the longitudes of `tokens`.

    Targets are those of the first quadrant, and sources are counted east from there.
    """
    rings, cells = ring_layout(grid), quadrant_cells(grid)
    token_longitudes = tokens.longitudes.reshape(4, -1)
    filters = []
    for ring, length in zip(cells, rings.lengths, strict=True):
        own, count = grid.cell_longitudes[ring.T], tokens.columns
        sources, targets = (own, token_longitudes[0]) if to_tokens else (token_longitudes, own[0])
        # Towards the poles fewer waves fit a circle, which keeps the filter's width in kilometres.
        fitting = 1 + 0.5 * count * np.cos(np.radians(grid.cell_latitudes[ring[0, 0]]))
        # Orszag's rule: products of waves below a third of the count alias only to waves above it.
        cutoff = min(length / 2, count / 3, fitting)
        waves = np.arange(1 - np.ceil(cutoff), np.ceil(cutoff))
        gains = _response(waves / cutoff)
        arriving = gains * np.exp(1j * np.radians(targets)[:, None, None] * waves)
        leaving = np.exp(-1j * np.radians(sources)[..., None] * waves)
        if to_tokens:
            leaving[:, length // 4 :] = 0
        weights = np.tensordot(arriving, leaving, (-1, -1)).real / (length if to_tokens else count)
        filters.append(weights.astype(np.float32))
    return np.stack(filters)


def _response(wave: Float[np.ndarray, "wave"]) -> np.ndarray:
    """The gain of each order of filter, for wavenumbers as shares of the cutoff.

    Reaching zero smoothly at the cutoff makes weights fall as the cube of distance.
    """
    return (1 - wave**2) ** 2 * np.stack([np.ones_like(wave), 3j * wave, -6 * wave**2])


@functools.cache
def meridional_filters(
    grid: Grid, tokens: LatLonGrid, *, to_tokens: bool
) -> Float[np.ndarray, "order target source"]:
    """Weights between the rings of `grid` and the rows of `tokens`."""
    own, rows = grid.cell_latitudes[ring_layout(grid).cells[:, 0]], np.array(tokens.latitudes)
    sources, targets = (own, rows) if to_tokens else (rows, own)
    north = (sources - targets[:, None]) * tokens.rows / 180
    taper = np.maximum(1 - (north / _REACH) ** 2, 0) ** 3
    taper /= taper.sum(axis=1, keepdims=True)
    shapes = 2 * np.stack([north, north**2])
    shapes -= (shapes * taper).sum(axis=-1, keepdims=True)
    return np.concatenate([taper[None], shapes * taper]).astype(np.float32)
