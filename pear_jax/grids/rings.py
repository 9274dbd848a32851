"""Either grid as circles of latitude."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from pear_jax.grids.healpix import HealpixGrid
from pear_jax.grids.names import Grid


@dataclass(frozen=True, eq=False)
class RingLayout:
    """A grid as circles of latitude, each with evenly spaced cells from west to east."""

    lengths: Int[np.ndarray, "ring"]
    cells: Int[np.ndarray, "ring place"]
    """A ring shorter than the longest repeats itself."""
    slots: Int[np.ndarray, "cell"]
    """Where each cell first appears in `cells`, flattened."""


@functools.cache
def ring_layout(grid: Grid) -> RingLayout:
    """The rings of a grid: from the north on HEALPix, and from the south otherwise."""
    if isinstance(grid, HealpixGrid):
        lengths, in_order = grid.ring_lengths, grid.nested_index
    else:
        lengths, in_order = np.full(grid.rows, grid.columns), np.arange(grid.size)
    starts = np.cumsum(lengths) - lengths
    cells = in_order[starts[:, None] + np.arange(lengths.max()) % lengths[:, None]]
    return RingLayout(lengths, cells, np.unique(cells, return_index=True)[1])
