"""Regridding as one sparse matrix, built once and applied to every field."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal

import healpy
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from pear_jax.errors import InputError, unknown_name
from pear_jax.grids.healpix import HealpixGrid
from pear_jax.grids.latlon import LatLonGrid
from pear_jax.grids.names import Grid
from pear_jax.grids.overlaps import overlap_areas
from pear_jax.grids.rows import RowGrid

Method = Literal["auto", "conservative", "bilinear"]

_ENTRIES_WORTH_A_THREAD = 100_000
_MOST_THREADS = 8


@dataclass(frozen=True, eq=False)
class Regridder:
    """Maps NumPy fields from one grid to another when called. See `regridder`."""

    matrix: scipy.sparse.csr_array
    """(target, source), in float64 so that constants and means survive to float32's last bit."""
    method: str

    def __call__(
        self, values: Float[np.ndarray, "*batch source"]
    ) -> Float[np.ndarray, "*batch target"]:
        """Regrid along the last axis, to float32 or the input's wider type."""
        values = np.asarray(values)
        if values.shape[-1] != self.matrix.shape[1]:
            raise InputError(
                f"`values` has shape {values.shape}, which does not fit the source grid's "
                f"{self.matrix.shape[1]} points along its last axis."
            )
        used, matrix, rows = self._compact
        dtype = np.promote_types(values.dtype, np.float32)
        result = np.empty((*values.shape[:-1], matrix.shape[0]), dtype)

        def apply(index: tuple[int, ...]) -> None:
            field = values[index] if used is None else values[index].take(used, mode="wrap")
            (matrix @ field).astype(dtype).take(rows, mode="wrap", out=result[index])

        indices = list(np.ndindex(values.shape[:-1]))
        if len(indices) > 1 and matrix.nnz > _ENTRIES_WORTH_A_THREAD:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
                list(pool.map(apply, indices))
        else:
            for index in indices:
                apply(index)
        return result

    def reading(self, points: Int[np.ndarray, "source"], size: int) -> "Regridder":
        """The same map for arrays of `size` values, which hold source cell i at `points[i]`."""
        entries = (self.matrix.data, points[self.matrix.indices], self.matrix.indptr)
        return Regridder(scipy.sparse.csr_array(entries, (self.matrix.shape[0], size)), self.method)

    @functools.cached_property
    def _compact(
        self,
    ) -> tuple[Int[np.ndarray, "used"] | None, scipy.sparse.csr_array, Int[np.ndarray, "target"]]:
        """The points to read, the matrix for them, and each target cell's row in it.

        Interpolation reads few points of a fine grid, and need not convert the others. Rows in the
        order of their points run through memory once, which halves the time.
        """
        used: np.ndarray | None = None
        order = np.argsort(self.matrix.indices[self.matrix.indptr[:-1]], kind="stable")
        matrix = self.matrix[order]
        if matrix.nnz < matrix.shape[1] / 2:
            used = np.unique(matrix.indices)
            matrix = matrix[:, used]
        narrow = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        return used, scipy.sparse.csr_array(narrow, matrix.shape), np.argsort(order)


@functools.lru_cache(maxsize=16)
def regridder(source: Grid | RowGrid, target: Grid, method: Method = "auto") -> Regridder:
    """The linear map of fields from `source` to `target`.

    `auto` conserves area means from a finer grid, and interpolates from a coarser one. Between
    HEALPix grids, cells are averaged or repeated exactly, unless a coarser one is asked to be
    interpolated.
    """
    if method not in ("auto", "conservative", "bilinear"):
        raise unknown_name("method", method, ("auto", "conservative", "bilinear"))
    old, new = (RowGrid.of(g) if isinstance(g, LatLonGrid) else g for g in (source, target))
    if old == new:
        return Regridder(scipy.sparse.eye_array(new.size, format="csr"), "exact")
    nested = isinstance(old, HealpixGrid) and isinstance(new, HealpixGrid)
    if nested and (old.size > new.size or method != "bilinear"):
        fine = np.arange(max(old.size, new.size))
        cells = [fine // (fine.size // grid.size) for grid in (new, old)]
        return Regridder(_row_means(scipy.sparse.csr_array((np.ones(fine.size), cells))), "exact")
    if method == "conservative" or (method == "auto" and old.size >= new.size):
        return Regridder(_row_means(overlap_areas(old, new)), "conservative")
    return Regridder(
        bilinear_weights(old, target.cell_latitudes, target.cell_longitudes), "bilinear"
    )


def _row_means(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return matrix


def bilinear_weights(
    source: HealpixGrid | RowGrid,
    latitudes: Float[np.ndarray, "point"],
    longitudes: Float[np.ndarray, "point"],
) -> scipy.sparse.csr_array:
    """The (point, cell) matrix that interpolates from `source` to places in degrees."""
    if isinstance(source, RowGrid):
        return _between_rows(source, latitudes, longitudes)
    cells, weights = healpy.get_interp_weights(
        source.nside, longitudes, latitudes, nest=True, lonlat=True
    )
    return _from_corners(cells, weights, source.size)


def _between_rows(
    grid: RowGrid, latitudes: Float[np.ndarray, "point"], longitudes: Float[np.ndarray, "point"]
) -> scipy.sparse.csr_array:
    """Interpolate along the two nearest rows, then between them.

    A pole without a row takes the mean of the row beside it.
    """
    # Each pole is a further row of one cell, numbered after the grid's own.
    rows = np.array([-90, *grid.latitudes, 90])
    lengths, starts = np.array([1, *grid.lengths, 1]), np.array([grid.size, *grid.starts])
    starts[-1] += 1
    firsts = np.array([0, *grid.first_longitudes, 0])
    last = rows.size - 2 - (grid.latitudes[-1] >= 90)
    south = (np.searchsorted(rows, latitudes, side="right") - 1).clip(0, last)
    north_share = (latitudes - rows[south]) / (rows[south + 1] - rows[south])
    cells, weights = [], []
    for row, share in ((south, 1 - north_share), (south + 1, north_share)):
        west, east_share = np.divmod((longitudes - firsts[row]) * lengths[row] / 360, 1)
        cells += [starts[row] + (west.astype(int) + step) % lengths[row] for step in (0, 1)]
        weights += [share * (1 - east_share), share * east_share]
    matrix = _from_corners(np.array(cells), np.array(weights), grid.size + 2)

    ends = [np.arange(grid.starts[1]), np.arange(grid.starts[-2], grid.size)]
    pole = np.repeat([0, 1], [end.size for end in ends])
    poles = scipy.sparse.csr_array((np.ones(pole.size), (pole, np.concatenate(ends))))
    return matrix[:, : grid.size] + matrix[:, grid.size :] @ _row_means(poles)


def _from_corners(
    cells: Int[np.ndarray, "4 point"], weights: Float[np.ndarray, "4 point"], size: int
) -> scipy.sparse.csr_array:
    points = np.broadcast_to(np.arange(cells.shape[1]), cells.shape)
    entries = (weights.ravel(), (points.ravel(), cells.ravel()))
    matrix = scipy.sparse.csr_array(entries, (cells.shape[1], size))
    matrix.eliminate_zeros()
    return matrix
