"""Fields as short text for a page: rounded, predicted from their neighbours, and deflated.

viewer.js undoes it.
"""

import base64
import math
import zlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pear_jax.grids import Grid, HealpixGrid, LatLonGrid
from pear_jax.grids.regrid import regridder
from pear_jax.verification.places import Region

MISSING = -(2**28)
"""Stands for a value that is not finite, or is this many steps from zero."""
_MARGIN = 2
"""Rows and cells that are kept around a map, to interpolate up to its edge."""


def halved(grid: Grid) -> Grid:
    """The grid with cells of twice the width."""
    if isinstance(grid, HealpixGrid):
        return HealpixGrid(max(grid.nside // 2, 1))
    return LatLonGrid.equiangular(max(grid.rows // 2, 2), max(grid.columns // 2, 4))


class Rows:
    """The cells of `grid` around `extent`, in rows from the south that each run east.

    Both kinds of grid are circles of evenly spaced cells, so the page needs to know only those.
    """

    def __init__(self, source: Grid, grid: Grid, extent: Region) -> None:
        self.grid = grid
        order = np.lexsort((grid.cell_longitudes, grid.cell_latitudes))
        latitudes, starts = np.unique(grid.cell_latitudes[order], return_index=True)
        circles = np.split(order, starts[1:])
        south, north = np.searchsorted(latitudes, [extent.south, extent.north])
        self._rows: list[tuple[float, float, float, int]] = []
        cells = []
        for row in range(max(south - _MARGIN, 0), min(north + _MARGIN, latitudes.size)):
            circle = circles[row]
            first, spacing = float(grid.cell_longitudes[circle[0]]), 360 / circle.size
            count = math.ceil((extent.east - extent.west) / spacing) + 2 * _MARGIN + 1
            west = math.floor((extent.west - first) / spacing) - _MARGIN
            west, count = (west, count) if count < circle.size else (0, circle.size)
            cells.append(circle.take(west + np.arange(count), mode="wrap"))
            self._rows.append((float(latitudes[row]), first + west * spacing, spacing, count))
        self.cells = np.concatenate(cells)
        self._means = None if grid == source else regridder(source, grid).matrix[self.cells]
        self._beneath = self._cells_beneath()

    def pack(self, values: Float[np.ndarray, "source"], step: float) -> str:
        """The values of these cells, to the nearest multiple of `step`."""
        kept = values[self.cells] if self._means is None else self._means @ values
        steps = np.rint(kept.astype(float) / step)
        counts = np.append(np.where(np.abs(steps) < -MISSING, steps, MISSING), 0).astype(np.int32)
        return _pack_differences(counts[:-1] - counts[self._beneath])

    def record(self) -> dict[str, Any]:
        """For each row its latitude, first longitude, spacing and length; and the predictors."""
        return {"rows": self._rows, "beneath": _pack_differences(self._beneath)}

    def _cells_beneath(self) -> Int[np.ndarray, "cell"]:
        """The nearest cell in the row before; for the first row, the place after the last cell."""
        parts, start = [np.full(self._rows[0][3], self.cells.size)], 0
        for before, (_, first, spacing, count) in zip(self._rows, self._rows[1:], strict=False):
            _, west, width, length = before
            middle = west + width * (length - 1) / 2
            east = (first + spacing * np.arange(count) - middle + 180) % 360 - 180
            # HEALPix rings are staggered, so ties are the rule, and must all fall to one side.
            nearest = np.rint(east / width + (length - 1) / 2 + 1e-6).astype(int)
            parts.append(start + nearest.clip(0, length - 1))
            start += length
        return np.concatenate(parts)


def _pack_differences(numbers: Int[np.ndarray, "cell"]) -> str:
    """Differences with their sign in the lowest bit, as planes of bytes from the lowest up."""
    differences = np.diff(numbers, prepend=0).astype(np.int32)
    unsigned = ((differences << 1) ^ (differences >> 31)).astype("<u4")
    planes = max(math.ceil(int(unsigned.max()).bit_length() / 8), 1)
    content = unsigned.view(np.uint8).reshape(-1, 4).T[:planes].tobytes()
    # What is left is noise, in which a search for repeats finds nothing but runs of zeros.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(deflater.compress(content) + deflater.flush()).decode()
