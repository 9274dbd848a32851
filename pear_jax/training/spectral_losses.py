"""Losses that do not reward blur, as they score each scale's amplitude apart from its phase.

Each takes (batch, channel, cell) and gives (batch, channel). What lies past the grid's harmonics
counts as one more degree, so that no part of a field goes unscored.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pear_jax.grids import Grid
from pear_jax.grids.harmonics import power, spherical_harmonics

State = Float[Array, "batch channel cell"]
Loss = Float[Array, "batch channel"]
ByDegree = Float[Array, "batch channel degree"]

_TINY = 1e-12
"""Keeps the gradients of roots finite where a degree is empty or exact."""
_PLAIN_DEGREES = 32
_LEAST_COHERENCE = 0.4


class Errors(NamedTuple):
    """The mean squared error, its adjusted form and the coherence, by harmonic degree."""

    plain: ByDegree
    """These sum to the mean squared error."""
    adjusted: ByDegree
    coherence: ByDegree


def amse(prediction: State, target: State, grid: Grid) -> Loss:
    """The adjusted mean squared error of Subich et al. (2025)."""
    return errors_by_degree(prediction, target, grid).adjusted.sum(axis=-1)


def amae(prediction: State, target: State, grid: Grid) -> Loss:
    """The roots of the adjusted errors, summed over degrees, so that small scales count more."""
    return _root(errors_by_degree(prediction, target, grid).adjusted).sum(axis=-1)


def hse(prediction: State, target: State, grid: Grid) -> Loss:
    """The hybrid spectral error: as `amae` at small scales, as far as they are still predictable.

    Large scales are those below degree 32, the first quarter of the HMgNO paper's grid. On a
    coarser grid they are its own first quarter.
    """
    errors = errors_by_degree(prediction, target, grid)
    degrees = np.arange(errors.plain.shape[-1])
    predictable = jnp.clip((errors.coherence - _LEAST_COHERENCE) / (1 - _LEAST_COHERENCE), 0, 1)
    weight = jax.lax.stop_gradient(predictable) * (
        degrees >= min(_PLAIN_DEGREES, degrees.size // 4)
    )
    return (weight * _root(errors.adjusted) + (1 - weight) * _root(errors.plain)).sum(axis=-1)


def errors_by_degree(prediction: State, target: State, grid: Grid) -> Errors:
    """Compare two fields at each harmonic degree, and in what lies past the last."""
    transform, pair = spherical_harmonics(grid), jnp.stack([prediction, target])
    coefficients = transform.analyse(pair)
    root_area = np.sqrt(grid.area_weights / grid.size, dtype=np.float32)
    remainder = (pair - transform.synthesise(coefficients)) * root_area
    parts = zip(_compare(*coefficients), _compare(*remainder[..., None, :]), strict=True)
    plain, adjusted, coherence = (jnp.concatenate(part, axis=-1) for part in parts)
    # The global mean has no phase to get wrong.
    return Errors(plain, adjusted.at[..., 0].set(plain[..., 0]), coherence)


def _compare(prediction: Array, target: Array) -> Errors:
    made, true = _root(power(prediction)), _root(power(target))
    # One minus the coherence, as a distance between unit vectors, which keeps its digits near 1.
    apart = power(prediction / made[..., None] - target / true[..., None])
    incoherence = (apart + _TINY / made**2 + _TINY / true**2) / 2
    adjusted = (made - true) ** 2 + 2 * jnp.maximum(made, true) ** 2 * incoherence
    return Errors(power(prediction - target), adjusted, 1 - incoherence)


def _root(x: Array) -> Array:
    return jnp.sqrt(x + _TINY)
