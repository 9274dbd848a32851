"""Finite differences on HEALPix, along each cell's own east and north."""

import functools
import math
from dataclasses import dataclass

import healpy
import numpy as np
from jaxtyping import Float, Int

from pear_jax.grids.healpix import HealpixGrid

DERIVATIVES = 5
"""Two slopes and three curvatures: x, y, xx, yy and xy, with x east and y north."""


def block_size(grid: HealpixGrid) -> int:
    """How many consecutive cells share a list of neighbours."""
    return math.gcd(16, grid.size)


@dataclass(frozen=True, eq=False)
class Stencils:
    """Blocks of consecutive cells, each with the cells in and around it.

    Sharing one list of cells turns a block's many small sums into a matrix product.
    """

    cells: Int[np.ndarray, "block near"]
    weights: Float[np.ndarray, "block cell*derivative near"]


@functools.cache
def stencils(grid: HealpixGrid) -> Stencils:
    """Derivatives per cell width, from the quadric through a cell that best fits its neighbours."""
    own = np.arange(grid.size)[:, None]
    neighbours = healpy.get_all_neighbours(grid.nside, own[:, 0], nest=True).T
    # A cell with seven neighbours takes itself as the eighth, which adds nothing to the fit.
    neighbours = np.where(neighbours < 0, own, neighbours)
    x, y = _offsets(grid, neighbours)
    fit = np.linalg.pinv(np.stack([x, y, x * x / 2, y * y / 2, x * y], axis=-1), rcond=1e-3)
    fit = np.concatenate([fit, -fit.sum(axis=-1, keepdims=True)], axis=-1)

    sources = np.concatenate([neighbours, own], axis=1).reshape(-1, block_size(grid), 9)
    lists = [np.unique(block) for block in sources]
    cells = np.stack([np.resize(near, max(map(len, lists))) for near in lists])
    places = (sources[..., None] == cells[:, None, None]).argmax(axis=-1).reshape(grid.size, 1, 9)
    weights = np.zeros((grid.size, DERIVATIVES, cells.shape[1]), np.float32)
    np.add.at(weights, (own[..., None], np.arange(DERIVATIVES)[:, None], places), fit)
    return Stencils(cells, weights.reshape(len(cells), -1, cells.shape[1]))


def _offsets(
    grid: HealpixGrid, neighbours: Int[np.ndarray, "cell near"]
) -> Float[np.ndarray, "2 cell near"]:
    """How far east and north each neighbour lies on the cell's tangent plane, in cell widths."""
    up = np.stack(healpy.pix2vec(grid.nside, np.arange(grid.size), nest=True), axis=-1)
    east = np.cross([0, 0, 1], up)
    east /= np.linalg.norm(east, axis=-1, keepdims=True)
    axes = np.stack([east, np.cross(up, east)])
    return np.einsum("acx,cnx->acn", axes, up[neighbours]) / healpy.nside2resol(grid.nside)
