"""The equivariance error of any function on HEALPix arrays, such as a single layer."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.grids.rotation import Interpolation, rotate

Arrays: TypeAlias = PyTree[Float[ArrayLike, "..."]]


def equivariance_error(
    function: Callable[[Arrays], Arrays],
    x: Arrays,
    angles: Sequence[float] | Float[np.ndarray, "angle"],
    *,
    axis: int = -1,
    interpolation: Interpolation = "spectral",
) -> PyTree[Float[np.ndarray, "angle ..."]]:
    """The root mean square over cells of f(turned x) - turned f(x), for turns about the poles.

    Quarter turns move whole cells. At other angles the result includes the interpolation's error.
    Products are in full float32 on any device, so that their rounding does not count as an error.

    Args:
        function: Takes `x`, and returns an array or a tree of them. It need not be written in JAX.
        x: An array, or a tree of them, in nested order. Each array may have its own nside.
        angles: In degrees to the east.
        axis: The cell axis of all inputs and outputs; -2 for tokens with channels last.
        interpolation: As for `grids.rotate`.

    Returns:
        The function's outputs, with an axis of angles in front and without the cell axis.
    """
    if np.ndim(angles) != 1 or not len(angles):
        raise InputError(f"`angles` is {angles}.\nPass a list of degrees, like [45, 90].")

    def turned(arrays: Arrays, degrees: float) -> Arrays:
        return jax.tree.map(lambda array: _turn(array, degrees, axis, interpolation), arrays)

    def distance(first: ArrayLike, second: ArrayLike) -> np.ndarray:
        return np.sqrt(np.mean(np.square(np.subtract(first, second, dtype=float)), axis))

    with jax.default_matmul_precision("highest"):
        plain = function(x)
        errors = [jax.tree.map(distance, function(turned(x, a)), turned(plain, a)) for a in angles]
    return jax.tree.map(lambda *by_angle: np.stack(by_angle), *errors)


_rotate = jax.jit(rotate, static_argnums=(2, 3))


def _turn(x: ArrayLike, degrees: float, axis: int, interpolation: Interpolation) -> Array:
    shape = np.shape(x)
    cells = shape[axis] if -len(shape) <= axis < len(shape) else 0
    nside = math.isqrt(cells // 12)
    if cells != 12 * nside**2 or nside.bit_count() != 1:
        raise InputError(
            f"an array of shape {shape} has no HEALPix cells on axis {axis}.\n"
            "Pass the `axis` that has 12 nside² entries."
        )
    turned = _rotate(jnp.moveaxis(x, axis, -1), float(degrees), HealpixGrid(nside), interpolation)
    return jnp.moveaxis(turned, -1, axis)
