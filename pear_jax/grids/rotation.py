"""Rotation about the polar axis, which moves values along each circle of latitude."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from pear_jax.errors import unknown_name
from pear_jax.grids.names import Grid
from pear_jax.grids.rings import ring_layout
from pear_jax.shapes import check_shape

Interpolation = Literal["spectral", "linear"]


def rotate(
    x: Float[ArrayLike, "*batch cell"],
    degrees: Float[ArrayLike, ""],
    grid: Grid,
    interpolation: Interpolation = "spectral",
) -> Float[Array, "*batch cell"]:
    """Turn fields east. `degrees` may be traced, so this works under `jit` and `vmap`.

    A ring that moves by whole cells is permuted exactly, as all HEALPix rings are at a quarter
    turn. Other rings are interpolated. `spectral` shifts the phase of each zonal wave and so keeps
    its amplitude; `linear` blends two cells as healpy does, which smooths but never overshoots.
    Eastward and northward wind turn like scalars, because their axes turn with them.
    """
    if interpolation not in ("spectral", "linear"):
        raise unknown_name("interpolation", interpolation, ("spectral", "linear"))
    x, rings = jnp.asarray(x), ring_layout(grid)
    check_shape("x", x, "... cell", cell=grid.size)
    lengths, places = rings.lengths[:, None], rings.cells.shape[1]
    # Multiplying first and subtracting after leaves exactly zero where the shift is whole.
    travel = jnp.asarray(degrees, jnp.float32) % 360 * lengths
    whole = jnp.round(travel / 360).astype(jnp.int32)
    fraction = (travel - 360 * whole) / 360

    def moved(shift: Int[Array, "ring 1"], count: int) -> Float[Array, "*batch ring count"]:
        place = (np.arange(count) - shift) % lengths
        return x[..., jnp.take_along_axis(jnp.asarray(rings.cells), place, axis=1)]

    nearest = moved(whole, places)
    if interpolation == "linear":
        beside = moved(whole + jnp.sign(fraction).astype(jnp.int32), places)
        between = nearest + jnp.abs(fraction) * (beside - nearest)
    else:
        # Rings of every length share one transform: each is laid out periodically over twice the
        # longest, and convolved with a kernel that is zero past its own length.
        periodic = jnp.fft.rfft(moved(whole + places, 2 * places).astype(jnp.float32))
        kernel = jnp.fft.rfft(_periodic_sinc(fraction, lengths, places), 2 * places)
        between = jnp.fft.irfft(periodic * kernel)[..., places:].astype(x.dtype)
    turned = jnp.where(fraction == 0, nearest, between)
    return turned.reshape(*x.shape[:-1], -1)[..., rings.slots].astype(x.dtype)


def _periodic_sinc(
    fraction: Float[Array, "ring 1"], lengths: Int[np.ndarray, "ring 1"], places: int
) -> Float[Array, "ring place"]:
    """The weights that shift a trigonometric polynomial by `fraction` of a cell."""
    place = np.arange(places)
    # Counting the short way round keeps the angles small, where float32 is precise.
    distance = (place + lengths // 2) % lengths - lengths // 2 - fraction
    weights = jnp.sinc(distance) / jnp.sinc(distance / lengths)
    # An even ring cannot tell its shortest wave's phase, and keeps the part that it can see.
    weights *= jnp.where(lengths % 2 == 0, jnp.cos(jnp.pi * distance / lengths), 1)
    return jnp.where(place < lengths, weights, 0)
