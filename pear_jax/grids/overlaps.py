"""The areas in which the cells of two grids overlap.

The sphere is cut into thin strips of latitude, inside which no cell begins or ends. Along a
strip's middle line the cell borders of both grids are known exactly. HEALPix cells widen linearly
in the coordinate used here, so the middle line gives every cell of both grids its exact area, and
only the split of that area between neighbours is approximate.
"""

import healpy
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from pear_jax.grids.healpix import HealpixGrid
from pear_jax.grids.rows import RowGrid

_STRIPS_PER_RING = 6
_STRIPS_PER_BATCH = 256


def overlap_areas(
    source: HealpixGrid | RowGrid, target: HealpixGrid | RowGrid
) -> scipy.sparse.csr_array:
    """A (target, source) matrix of shares of the sphere."""
    bounds = np.union1d(_strip_bounds(source), _strip_bounds(target))
    heights = np.diff(_sine(bounds)) / 2
    middles = _sine((bounds[1:] + bounds[:-1]) / 2)
    strips = [
        (sine, height) for sine, height in zip(middles, heights, strict=True) if height > 1e-14
    ]
    shape, parts = (target.size, source.size), []
    for first in range(0, len(strips), _STRIPS_PER_BATCH):
        pieces = [_cut(source, target, *s) for s in strips[first : first + _STRIPS_PER_BATCH]]
        part = _summed(pieces, shape).tocoo()
        parts.append((part.data, part.row, part.col))
    return _summed(parts, shape)


def _summed(pieces: list[tuple], shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """The matrix that adds up pieces, each of (areas, target cells, source cells)."""
    areas, targets, sources = map(np.concatenate, zip(*pieces, strict=True))
    return scipy.sparse.csr_array((areas, (targets, sources)), shape)


def _cut(
    source: HealpixGrid | RowGrid, target: HealpixGrid | RowGrid, sine: float, height: float
) -> tuple[Float[np.ndarray, "piece"], Int[np.ndarray, "piece"], Int[np.ndarray, "piece"]]:
    """The area of each piece of a strip, and its cell in the target and in the source."""
    borders = np.sort(np.concatenate([[0, 1], _borders(source, sine), _borders(target, sine)]))
    widths = np.diff(borders)
    real = widths > 1e-12
    turns = (borders[:-1] + widths / 2)[real]
    return widths[real] * height, _cells(target, sine, turns), _cells(source, sine, turns)


def _sine(y: np.ndarray) -> np.ndarray:
    """The sine of latitude at the height y of the HEALPix projection, which runs from -2 to 2."""
    return np.where(np.abs(y) <= 1, 2 * y / 3, np.sign(y) * (1 - (2 - np.abs(y)) ** 2 / 3))


def _strip_bounds(grid: HealpixGrid | RowGrid) -> Float[np.ndarray, "bound"]:
    if isinstance(grid, HealpixGrid):
        return np.linspace(-2, 2, 4 * grid.nside * _STRIPS_PER_RING + 1)
    sine = np.sin(np.radians(grid.latitude_bounds))
    polar = np.sign(sine) * (2 - np.sqrt(3 * (1 - np.abs(sine))))
    return np.where(np.abs(sine) <= 2 / 3, 1.5 * sine, polar)


def _row(grid: RowGrid, sine: float) -> int:
    return int(np.searchsorted(grid.latitude_bounds, np.degrees(np.arcsin(sine)))) - 1


def _borders(grid: HealpixGrid | RowGrid, sine: float) -> Float[np.ndarray, "border"]:
    """Where cell borders cross a circle of latitude, in turns east of Greenwich."""
    if isinstance(grid, RowGrid):
        row = _row(grid, sine)
        length = grid.lengths[row]
        return (grid.first_longitudes[row] / 360 + (np.arange(length) + 0.5) / length) % 1
    if abs(sine) <= 2 / 3:
        meridians = np.arange(4 * grid.nside) / grid.nside - 0.5
        return np.concatenate([meridians + 0.75 * sine, meridians - 0.75 * sine]) / 4 % 1
    across = grid.nside * np.sqrt(3 * (1 - abs(sine)))
    steps = np.arange(np.ceil(across)) / across
    return (np.arange(4)[:, None] + np.concatenate([steps, 1 - steps])).ravel() / 4


def _cells(
    grid: HealpixGrid | RowGrid, sine: float, turns: Float[np.ndarray, "piece"]
) -> Int[np.ndarray, "piece"]:
    if isinstance(grid, HealpixGrid):
        return healpy.ang2pix(grid.nside, np.arccos(sine), 2 * np.pi * turns, nest=True)
    row = _row(grid, sine)
    columns = np.rint((turns - grid.first_longitudes[row] / 360) * grid.lengths[row])
    return grid.starts[row] + columns.astype(int) % grid.lengths[row]
