"""Training losses, per sample and channel."""

import abc
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pear_jax.data.fields import Fields
from pear_jax.data.variables import lookup
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import Grid
from pear_jax.layers.permutation import CELL_AXIS, cell_shards, local_rows
from pear_jax.registry import Registry
from pear_jax.runs.config import Training
from pear_jax.training import spectral_losses

State = Float[Array, "batch channel cell"]
PerChannel = Float[Array, "batch channel"]

LOSSES: Registry["Loss"] = Registry("loss", "pear_jax.losses")
SPECTRAL_LOSSES = ("amse", "amae", "hse")
_LEAST_ERROR = 0.1


class Loss(abc.ABC):
    """What a forecast's errors cost. Subclass as `class Mine(Loss, name="mine")`.

    Set `training.loss=mine`. Training weighs areas, levels and variables, and averages.
    """

    ensemble: ClassVar[bool] = False
    """Whether the forecast has `training.members` members, on an axis after the batch's."""
    pointwise: ClassVar[bool] = False
    """Whether each cell's error needs that cell alone, so that devices can share a sample."""

    def __init_subclass__(cls, name: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        LOSSES.add(cls, name)

    @abc.abstractmethod
    def __call__(self, forecast: State, target: State, grid: Grid) -> State | PerChannel:
        """The error in each cell, or of each whole field. Both inputs are normalised."""

    def of_mean(self, mean: PerChannel) -> PerChannel:
        """The loss, given each field's mean error."""
        return mean


class _Absolute(Loss, name="l1"):
    pointwise = True

    def __call__(self, forecast: State, target: State, grid: Grid) -> State:
        return jnp.abs(forecast - target)


class _Squared(Loss, name="l2"):
    pointwise = True

    def __call__(self, forecast: State, target: State, grid: Grid) -> State:
        return jnp.square(forecast - target)


class _RootMeanSquare(_Squared, name="rmse"):
    def of_mean(self, mean: PerChannel) -> PerChannel:
        # The floor keeps the root's gradient finite where a channel is predicted exactly.
        return jnp.sqrt(mean + 1e-12)


class _LogRootMeanSquare(_Squared, name="log_rmse"):
    """Counts relative gains, so a field or a lead weighs more the better it can be forecast."""

    def of_mean(self, mean: PerChannel) -> PerChannel:
        # The floor keeps a field that is predicted exactly from drawing all the effort.
        return jnp.log1p(mean / _LEAST_ERROR**2) / 2


class _Crps(Loss, name="crps"):
    ensemble = pointwise = True

    def __call__(self, forecast: Array, target: State, grid: Grid) -> State:
        return fair_crps(forecast, target)


class _AdjustedSquared(Loss, name="amse"):
    def __call__(self, forecast: State, target: State, grid: Grid) -> PerChannel:
        return spectral_losses.amse(forecast, target, grid)


class _AdjustedAbsolute(Loss, name="amae"):
    def __call__(self, forecast: State, target: State, grid: Grid) -> PerChannel:
        return spectral_losses.amae(forecast, target, grid)


class _HybridSpectral(Loss, name="hse"):
    def __call__(self, forecast: State, target: State, grid: Grid) -> PerChannel:
        return spectral_losses.hse(forecast, target, grid)


def losses_of(training: Training) -> dict[str, type[Loss]]:
    """The losses of all stages, by name."""
    names = (stage.loss or training.loss for stage in training.stages)
    return {name: LOSSES[name] for name in names}


def channel_losses(
    name: str,
    members: Float[Array, "batch member channel cell"],
    target: State,
    grid: Grid,
    area_weighted: bool = True,
) -> PerChannel:
    """Each sample's loss in each channel. Only an ensemble's loss looks past the first member."""
    chex.assert_shape(members, (len(target), None, *target.shape[1:]))  # Or it would broadcast.
    loss = LOSSES[name]()
    errors = loss(members if loss.ensemble else members[:, 0], target, grid)
    if jnp.shape(errors) not in (target.shape, target.shape[:-1]):
        raise InputError(
            f"the loss {name} returns an array of shape {jnp.shape(errors)}.\n"
            f"Return (batch, channel, cell) or (batch, channel), where those are {target.shape}."
        )
    if errors.ndim == target.ndim:
        errors = (errors * local_rows(grid.area_weights) if area_weighted else errors).mean(axis=-1)
    return loss.of_mean(jax.lax.pmean(errors, CELL_AXIS) if cell_shards() > 1 else errors)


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
        weights = np.concatenate([surface, upper]) / fields.size
    else:
        surface *= training.surface_weight / surface.size
        weights = np.concatenate([surface, upper / upper.size])
    for name, factor in _factors(fields, training).items():
        weights[fields.span(name)] *= factor
    if training.variable_weights and not weights.any():
        raise InputError("training.variable_weights leaves nothing to learn.\nRaise one above 0.")
    return weights


def _factors(fields: Fields, training: Training) -> dict[str, float]:
    """`variable_weights`, by the variables' names in `fields`."""
    factors = {}
    for given, factor in training.variable_weights.items():
        known = None if given in fields.variables else lookup(given)
        name = known.name if known else given
        if name not in fields.variables:
            raise unknown_name("trained variable", given, fields.variables)
        if name in factors:
            raise InputError(f"training.variable_weights names {name} twice.\nKeep one.")
        factors[name] = factor
    return factors
