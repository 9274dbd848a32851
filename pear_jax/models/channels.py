"""Between a model's (surface, upper) pair and one flat channel axis."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from pear_jax.models.interface import Surface, Upper


def stack_channels(surface: Surface, upper: Upper) -> Float[Array, "batch channel cell"]:
    """Surface variables first, then each upper variable level by level."""
    halves = [half for half in (surface, upper) if half is not None]
    return jnp.concatenate([x.reshape(x.shape[0], -1, x.shape[-1]) for x in halves], axis=1)


def split_channels(
    x: Float[Array, "batch channel cell"], surface: int, levels: int
) -> tuple[Surface, Upper]:
    """Undo `stack_channels`, given the counts of surface variables and of levels."""
    batch, channels, cells = x.shape
    upper = x[:, surface:].reshape(batch, -1, levels, cells) if channels > surface else None
    return (x[:, :surface] if surface else None), upper
