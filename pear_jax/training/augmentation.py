"""More examples from the symmetries of a rotating sphere.

Geography and the sun move with the state, so an augmented example is as true as the original.
"""

import logging
from dataclasses import dataclass
from functools import cached_property

import healpy
import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.mirror_signs import mirror_sign
from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.runs.config import Augmentation
from pear_jax.runs.run import Run

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Symmetries:
    """The symmetries that only reorder cells: quarter turns and the north-south mirror."""

    grid: Grid
    names: tuple[Augmentation, ...]

    @cached_property
    def _choices(self) -> list[tuple[Int[np.ndarray, "cell"], bool]]:
        turns = [np.arange(self.grid.size)]
        while "quarter_turns" in self.names and len(turns) < 4:
            turns.append(turns[-1][self.grid.quarter_turn])
        choices = [(turn, False) for turn in turns]
        if "mirror" in self.names:
            choices += [(turn[mirror_table(self.grid)], True) for turn in turns]
        return choices

    def apply(
        self,
        random: np.random.Generator,
        *arrays: tuple[Float[np.ndarray, "*batch channel cell"], Float[np.ndarray, "channel"]],
    ) -> list[Float[np.ndarray, "*batch channel cell"]]:
        """Move all arrays by one drawn symmetry. Each comes with its signs under the mirror."""
        choice = random.integers(len(self._choices))
        if choice == 0:
            return [array for array, _ in arrays]
        table, mirrored = self._choices[choice]
        moved = [(np.take(array, table, axis=-1), signs) for array, signs in arrays]
        return [array * signs[:, None] if mirrored else array for array, signs in moved]


def check_mirror(run: Run, resuming: bool) -> None:
    """Refuse to mirror a variable of unknown sign. A run that has begun goes on, with a warning."""
    data, augment = run.data, run.config.training.augment
    if "mirror" not in augment:
        return
    units = dict(zip(data.fields.variables, data.units, strict=False))
    unknown = [n for n in data.fields.variables if not mirror_sign(n, units.get(n, ""))]
    if "statics" in run.config.forecast.forcings:
        # Static fields are moved as scalars.
        unknown += [name for name in data.statics if mirror_sign(name) != 1]
    if not unknown:
        return
    doubt = f"the mirror cannot tell whether to reverse the sign of {', '.join(unknown)}"
    if resuming:
        _log.warning("%s, so this run may be learning from impossible states.", doubt)
        return
    others = ",".join(name for name in augment if name != "mirror") or "[]"
    raise InputError(f"in {data.store}, {doubt}.\nPass --set augment={others}.")


def mirror_table(grid: Grid) -> Int[np.ndarray, "cell"]:
    """The gather that swaps north and south."""
    if isinstance(grid, HealpixGrid):
        place = grid.cell_longitudes, -grid.cell_latitudes
        return healpy.ang2pix(grid.nside, *place, nest=True, lonlat=True)
    return np.arange(grid.size).reshape(grid.shape)[::-1].ravel()
