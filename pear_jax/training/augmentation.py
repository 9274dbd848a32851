"""More examples from the symmetries of a rotating sphere.

Geography and the sun move with the state, so an augmented example is as true as the original.
"""

import logging
from dataclasses import dataclass
from functools import cached_property

import healpy
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.data.mirror_signs import mirror_sign
from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.grids.rings import ring_layout
from pear_jax.grids.rotation import ring_shifts, rotate, shift_weights
from pear_jax.kernels.cpu import calls
from pear_jax.kernels.dispatch import fused_on_cpu
from pear_jax.runs.config import Augmentation
from pear_jax.runs.run import Run

_VALUES_IN_CACHE = 2**16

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
        copies = [(np.array(array), signs) for array, signs in arrays]
        self.apply_in_place(random, *copies)
        return [array for array, _ in copies]

    def apply_in_place(
        self,
        random: np.random.Generator,
        *arrays: tuple[Float[np.ndarray, "*batch channel cell"], Float[np.ndarray, "channel"]],
    ) -> None:
        """As `apply`, but overwrites the arrays, a few fields at a time while they are in cache."""
        choice = random.integers(len(self._choices))
        if choice == 0:
            return
        table, mirrored = self._choices[choice]
        count = max(_VALUES_IN_CACHE // table.size, 1)
        for array, signs in arrays:
            factors = signs[:, None] if mirrored else np.ones_like(signs)[:, None]
            for index in np.ndindex(array.shape[:-2]):
                for first in range(0, array.shape[-2], count):
                    part = array[index][first : first + count]
                    # The table is in range, and "wrap" is the quickest of NumPy's checks.
                    moved = np.take(part, table, axis=-1, mode="wrap")
                    np.multiply(moved, factors[first : first + count], out=part, casting="unsafe")


def rotate_samples(
    x: Float[Array, "batch ... cell"], degrees: Float[Array, "batch"], grid: Grid
) -> Float[Array, "batch ... cell"]:
    """Turn each sample east by its own angle, as `rotate` does. It is not differentiable."""
    if not x.size:
        return x
    if not fused_on_cpu(x):
        return jax.vmap(lambda sample, angle: rotate(sample, angle, grid))(x, degrees)
    rings, (whole, fraction) = ring_layout(grid), ring_shifts(degrees, grid)
    (turned,) = calls.convolve_rings(
        x.reshape(len(x), -1, grid.size).astype(jnp.float32),
        shift_weights(fraction, grid).astype(jnp.float32),
        whole[..., 0],
        rings.cells.astype(np.int32),
        rings.lengths.astype(np.int32),
    )
    return turned.reshape(x.shape).astype(x.dtype)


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
