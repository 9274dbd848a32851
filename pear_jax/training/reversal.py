"""Weather run backwards, as further examples for a store that has few.

Without friction and heating, the equations hold as well with time reversed and east and west
swapped. Real storms grow and decay differently, so the `reversed` forcing tells the network which
kind of example it has, and it shares between the two only what helps.
"""

from dataclasses import dataclass
from functools import cached_property

import healpy
import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.forcings import Forcings
from pear_jax.data.mirror_signs import reversal_sign
from pear_jax.grids import Grid, HealpixGrid


@dataclass(frozen=True)
class Reversal:
    """Swaps east and west in an example whose times were read from the last to the first."""

    forcings: Forcings

    def apply_in_place(
        self,
        states: Float[np.ndarray, "time channel cell"],
        forcings: Float[np.ndarray, "step forcing cell"],
    ) -> None:
        """Mirror both about the prime meridian, and mark the forcings as reversed."""
        for array, signs in ((states, _signs(self.forcings.fields)), (forcings, self._signs)):
            np.multiply(np.take(array, self._table, axis=-1, mode="wrap"), signs[:, None], array)
        forcings[:, self.forcings.channels.index("reversed")] = 1

    @cached_property
    def _table(self) -> Int[np.ndarray, "cell"]:
        return _east_west_table(self.forcings.grid)

    @cached_property
    def _signs(self) -> Float[np.ndarray, "forcing"]:
        """The sun still moves west, and so the sine of local time changes sign."""
        channels = np.array(self.forcings.channels)
        signs = np.ones(channels.size, np.float32)
        for name in ("clock", "tide"):
            signs[np.flatnonzero(channels == name)[::2]] = -1
        signs[channels == "mean"] = np.resize(_signs(self.forcings.fields), sum(channels == "mean"))
        return signs


def _signs(fields: Fields) -> Float[np.ndarray, "channel"]:
    return np.array([reversal_sign(name) for name, _ in fields.channels], np.float32)


def _east_west_table(grid: Grid) -> Int[np.ndarray, "cell"]:
    if isinstance(grid, HealpixGrid):
        place = -grid.cell_longitudes % 360, grid.cell_latitudes
        return healpy.ang2pix(grid.nside, *place, nest=True, lonlat=True)
    return np.arange(grid.size).reshape(grid.shape)[:, -np.arange(grid.columns)].ravel()
