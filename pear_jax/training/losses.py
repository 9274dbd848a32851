"""Training losses, per sample and channel."""

import pkgutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pear_jax.data.fields import Fields
from pear_jax.grids import Grid
from pear_jax.layers.permutation import CELL_AXIS, cell_shards, local_rows
from pear_jax.runs.config import LossName, Training

SPECTRAL_LOSSES = ("amse", "amae", "hse")


def channel_losses(
    name: LossName,
    members: Float[Array, "batch member channel cell"],
    target: Float[Array, "batch channel cell"],
    grid: Grid,
    area_weighted: bool = True,
) -> Float[Array, "batch channel"]:
    """Only `crps` looks past the first member."""
    chex.assert_shape(members, (len(target), None, *target.shape[1:]))  # Or it would broadcast.
    if name in SPECTRAL_LOSSES:
        spectral = pkgutil.resolve_name(f"pear_jax.training.spectral_losses:{name}")
        return spectral(members[:, 0], target, grid)
    if name == "crps":
        pointwise = fair_crps(members, target)
    else:
        pointwise = (jnp.abs if name == "l1" else jnp.square)(members[:, 0] - target)
    if area_weighted:
        pointwise *= local_rows(grid.area_weights)
    mean = pointwise.mean(axis=-1)
    if cell_shards() > 1:
        mean = jax.lax.pmean(mean, CELL_AXIS)
    # The floor keeps the root's gradient finite where a channel is predicted exactly.
    return jnp.sqrt(mean + 1e-12) if name == "rmse" else mean


def fair_crps(
    members: Float[Array, "batch member *field"], target: Float[Array, "batch *field"]
) -> Float[Array, "batch *field"]:
    """The CRPS of the distribution that the members are drawn from, free of ensemble-size bias."""
    count = members.shape[1]
    pairs = sum(jnp.abs(members[:, i] - members[:, j]) for i in range(count) for j in range(i))
    return jnp.abs(members - target[:, None]).mean(axis=1) - pairs / (count * (count - 1))


def channel_weights(fields: Fields, training: Training) -> Float[np.ndarray, "channel"]:
    """How much each channel's loss counts."""
    levels = np.array(fields.levels if training.level_weighted else [1] * len(fields.levels), float)
    upper = np.tile(levels / levels.mean(), len(fields.upper)) if fields.upper else np.zeros(0)
    surface = np.ones(len(fields.surface))
    if training.surface_weight is None or not (surface.size and upper.size):
        return np.concatenate([surface, upper]) / fields.size
    return np.concatenate([training.surface_weight * surface / surface.size, upper / upper.size])
