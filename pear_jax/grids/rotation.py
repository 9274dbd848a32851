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
    whole, fraction = ring_shifts(degrees, grid)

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
        kernel = jnp.fft.rfft(shift_weights(fraction, grid), 2 * places)
        between = jnp.fft.irfft(periodic * kernel)[..., places:].astype(x.dtype)
    turned = jnp.where(fraction == 0, nearest, between)
    return turned.reshape(*x.shape[:-1], -1)[..., rings.slots].astype(x.dtype)


def ring_shifts(
    degrees: Float[ArrayLike, "*batch"], grid: Grid
) -> tuple[Int[Array, "*batch ring 1"], Float[Array, "*batch ring 1"]]:
    """How far a turn moves each ring: whole cells, and a fraction of at most half a cell."""
    # Multiplying first and subtracting after leaves exactly zero where the shift is whole.
    angle = jnp.asarray(degrees, jnp.float32)[..., None, None] % 360
    travel = angle * ring_layout(grid).lengths[:, None]
    whole = jnp.round(travel / 360).astype(jnp.int32)
    return whole, (travel - 360 * whole) / 360


def shift_weights(
    fraction: Float[Array, "*batch ring 1"], grid: Grid
) -> Float[Array, "*batch ring place"]:
    """The periodic sinc that shifts each ring's trigonometric polynomial by `fraction` of a cell.

    It is zero past the end of a ring.
    """
    lengths = ring_layout(grid).lengths[:, None]
    place = np.arange(lengths.max())
    # Counting the short way round keeps the angles small, where float32 is precise.
    distance = (place + lengths // 2) % lengths - lengths // 2
    # By the addition theorems, only a few angles for each ring are left for the device.
    to_place, to_fraction = np.pi * distance / lengths, np.pi / lengths * fraction
    place_sine, place_cosine = np.sin(to_place), np.cos(to_place)
    sine = place_sine * jnp.cos(to_fraction) - place_cosine * jnp.sin(to_fraction)
    cosine = place_cosine * jnp.cos(to_fraction) + place_sine * jnp.sin(to_fraction)
    signs = np.where(distance % 2, 1, -1) * (place < lengths) / lengths
    centred = (distance == 0) & (jnp.abs(fraction) < 1e-6)
    weights = signs * jnp.sin(np.pi * fraction) / jnp.where(centred, 1, sine)
    # An even ring cannot tell its shortest wave's phase, and keeps the part that it can see.
    return jnp.where(centred, place == 0, weights * jnp.where(lengths % 2, 1, cosine))
