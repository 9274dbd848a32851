"""Between the two orders of HEALPix cells, for NumPy and JAX arrays alike."""

import math
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pear_jax.errors import InputError
from pear_jax.grids.healpix import HealpixGrid

if TYPE_CHECKING:
    import jax

Values = TypeVar("Values", np.ndarray, "jax.Array")


def nested_to_ring(x: Values, axis: int = -1) -> Values:
    """Put the nested cells along `axis` in ring order, which runs east and then south."""
    return x.take(healpix_grid_of(x, axis).nested_index, axis)


def ring_to_nested(x: Values, axis: int = -1) -> Values:
    """Put the cells along `axis` from ring order, healpy's default, in the nested order."""
    return x.take(healpix_grid_of(x, axis).ring_index, axis)


def healpix_grid_of(x: Values, axis: int) -> HealpixGrid:
    """The grid whose cells lie along `axis` of the argument `x`."""
    cells = x.shape[axis] if -x.ndim <= axis < x.ndim else 0
    nside = math.isqrt(cells // 12)
    if 12 * nside**2 != cells or nside.bit_count() != 1:
        raise InputError(
            f"`x` has shape {x.shape}, but axis {axis} must hold the cells of a HEALPix grid: "
            "12, 48, 192, 768, ..."
        )
    return HealpixGrid(nside)
