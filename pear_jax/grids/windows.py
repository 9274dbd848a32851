"""Index tables for attention windows over a stack of HEALPix token levels."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from pear_jax.grids.healpix import HealpixGrid


@dataclass(frozen=True)
class WindowGrid:
    """Windows of `depth` token levels by `cells` consecutive nested tokens.

    Tokens are kept in window order: (cell block, level block, level, cell). Unshifted windows
    are then a reshape, and any run of cell blocks can live on a device of its own.
    """

    grid: HealpixGrid
    levels: int
    cells: int
    depth: int
    flat_roll: bool = True
    """Shift the whole ring-ordered list, as published, and not each ring by itself."""
    mask_border: bool = True
    """With a flat roll, also mask at the start of the last window's worth, as published."""

    @classmethod
    def fitted(cls, grid: HealpixGrid, levels: int, cells: int, **options: bool) -> "WindowGrid":
        """Shrink the window where the grid has too few tokens or an odd number of levels."""
        while grid.size % cells:
            cells //= 4
        return cls(grid, levels, cells, 1 if levels % 2 else 2, **options)

    @property
    def size(self) -> int:
        """Tokens in a window."""
        return self.cells * self.depth

    @property
    def shift(self) -> int:
        """Half a window's side, in tokens along a ring."""
        return math.isqrt(self.cells) // 2

    def in_window_order(self, table: Int[np.ndarray, "level cell"]) -> Int[np.ndarray, "token"]:
        """The table's entries, one for each token, in window order."""
        return table.reshape(self.levels, -1, self.cells).swapaxes(0, 1).ravel()

    @cached_property
    def shifted_source(self) -> Int[np.ndarray, "token"]:
        """The token that each slot takes in a shifted block."""
        grid = self.grid
        if self.flat_roll:
            cell = grid.nested_index[(grid.ring_index + self.shift) % grid.size]
        else:
            cell = grid.shift_along_rings(np.full(grid.ring_lengths.size, -self.shift))
        level = (np.arange(self.levels) + self.depth // 2) % self.levels
        tokens = np.arange(self.levels * grid.size).reshape(self.levels, grid.size)
        place = np.argsort(self.in_window_order(tokens))
        return place[self.in_window_order(tokens[level][:, cell])]

    @cached_property
    def shifted_labels(self) -> Int[np.ndarray, "window token"]:
        """Labels that keep apart the slots which a shift carried past the pole or the top."""
        from_end = self.grid.size - self.grid.ring_index
        region = np.zeros(self.grid.size, np.int32)
        if self.flat_roll:
            region += from_end <= self.shift
            region += (from_end <= self.cells) & self.mask_border
        wrapped = np.arange(self.levels) >= self.levels - self.depth // 2
        labels = self.in_window_order(region + 3 * wrapped[:, None])
        return labels.reshape(-1, self.size).astype(np.int32)
