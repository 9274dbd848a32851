"""Shape checks whose errors name the argument and its axes."""

import chex
import numpy as np
from jax.typing import ArrayLike

from pear_jax.errors import InputError


def check_shape(name: str, x: ArrayLike, axes: str, **lengths: int | None) -> None:
    """Refuse the argument `name` unless it has `axes`, such as "... cell c", of these lengths.

    Shapes are known while tracing, so a compiled program pays nothing for this.
    """
    names = axes.split()
    try:
        chex.assert_shape(x, [... if axis == "..." else lengths.get(axis) for axis in names])
    except AssertionError:
        known = {axis: f"{axis}={n}" for axis, n in lengths.items() if n is not None}
        wanted = ", ".join(known.get(axis, axis) for axis in names)
        raise InputError(f"`{name}` has shape {np.shape(x)}, but must be ({wanted}).") from None


def check_multiple(name: str, x: ArrayLike, axis: int, factor: int) -> None:
    """Refuse the argument `name` unless the length of its `axis` is a multiple of `factor`."""
    try:
        chex.assert_is_divisible(np.shape(x)[axis], factor)
    except AssertionError:
        raise InputError(
            f"`{name}` has shape {np.shape(x)}, but axis {axis} must be a multiple of {factor}."
        ) from None
