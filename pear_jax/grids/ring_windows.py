"""Index tables for attention windows that are interspersed along circles of latitude."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from pear_jax.grids.healpix import HealpixGrid
from pear_jax.grids.rings import ring_layout

_PADDING = -1


@dataclass(frozen=True)
class RingWindowGrid:
    """Windows of every n-th token of one ring, on two token levels where there are two.

    A ring takes the least n that leaves at most `cells` tokens and divides its length. Only then
    does a shift along the ring map whole windows onto whole windows.
    """

    grid: HealpixGrid
    levels: int
    cells: int
    shifted: bool
    """Pair each level with its other neighbour. A shift along the rings would change nothing."""

    @cached_property
    def source(self) -> Int[np.ndarray, "window slot"]:
        """The token, counted level by level, in each slot. Padding repeats the window's first."""
        subsets = np.where(self._subsets == _PADDING, self._subsets[:, :1], self._subsets)
        return self._windows(self._level_groups * self.grid.size + subsets[:, None])

    @cached_property
    def labels(self) -> Int[np.ndarray, "window slot"]:
        """Labels that set apart the padding, and the level that a shift carried past the top."""
        wrapped = self._level_groups < self._level_groups[:, :, :1]
        return self._windows(np.where(self._subsets[:, None] == _PADDING, _PADDING, wrapped))

    @cached_property
    def slots(self) -> Int[np.ndarray, "token"]:
        """Each token's own slot among all windows."""
        filled = np.flatnonzero(self.labels != _PADDING)
        return filled[np.argsort(self.source.ravel()[filled])]

    @cached_property
    def _subsets(self) -> Int[np.ndarray, "subset cell"]:
        rings, subsets = ring_layout(self.grid), []
        for cells, length in zip(rings.cells, rings.lengths, strict=True):
            count = math.ceil(length / self.cells)
            while length % count:
                count += 1
            subsets += [cells[first:length:count] for first in range(count)]
        return np.array(list(itertools.zip_longest(*subsets, fillvalue=_PADDING))).T

    @cached_property
    def _level_groups(self) -> Int[np.ndarray, "group 1 level 1"]:
        depth = 1 if self.levels % 2 else 2
        shift = 1 if self.shifted and depth == 2 else 0
        levels = np.roll(np.arange(self.levels), -shift)
        return levels.reshape(-1, 1, depth, 1)

    @staticmethod
    def _windows(table: Int[np.ndarray, "group subset level cell"]) -> np.ndarray:
        return table.reshape(table.shape[0] * table.shape[1], -1).astype(np.int32)
