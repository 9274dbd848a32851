"""Columns of air on sigma layers, and the way to and from pressure levels.

Layers and levels run from the ground up. A height is minus the logarithm of a pressure ratio.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pear_jax.data.fields import Fields

GAS_CONSTANT = 1004 * 2 / 7
"""Of dry air in J/kg/K, as Dinosaur has it."""
REFERENCE_PRESSURE = 1e5
GEOPOTENTIAL, HUMIDITY, TEMPERATURE = "geopotential", "specific_humidity", "temperature"
EASTWARD, NORTHWARD = "u_component_of_wind", "v_component_of_wind"

_VAPOUR_BUOYANCY = 461 / GAS_CONSTANT - 1
_LAPSE = 0.19
"""The standard 6.5 K/km, as a change of log temperature per unit of height."""
_SURFACE_WIND_SHARE = 0.7
_LEAST_SATURATION = 0.03

Layered = Float[Array, "layer cell"]
Sigmas = Float[np.ndarray, "layer 1"]
"""Each layer's pressure over that at the ground."""


class Columns(NamedTuple):
    """The air above each cell, in SI units, on layers of equal mass unless `sigmas` are given."""

    u: Layered
    v: Layered
    temperature: Layered
    humidity: Layered
    log_pressure: Float[Array, "cell"]
    """At the ground, relative to 1000 hPa."""


def layer_sigmas(layers: int) -> Sigmas:
    """The middles of layers of equal mass."""
    return 1 - (np.arange(layers)[:, None] + 0.5) / layers


def saturation_humidity(temperature: Array, pressure: ArrayLike) -> Array:
    """The specific humidity at saturation over water, by Bolton's (1980) formula."""
    vapour = 611.2 * jnp.exp(17.67 * (temperature - 273.15) / (temperature - 29.65))
    return 0.622 * vapour / jnp.maximum(pressure - 0.378 * vapour, vapour)


def diagnose(
    columns: Columns, fields: Fields, sigmas: Sigmas, ground: ArrayLike = 0.0
) -> Float[Array, "channel cell"]:
    """A store's `fields`, from a spectral model in which vapour does not make the air lighter."""
    # Humidity falls off exponentially with height, and its harmonics overshoot below zero.
    saturated = saturation_humidity(columns.temperature, REFERENCE_PRESSURE * sigmas)
    logarithm = jnp.log(jnp.maximum(columns.humidity, _LEAST_SATURATION * saturated))
    named = to_levels(columns._replace(humidity=logarithm), fields.levels, ground, False, sigmas)
    pressure = 100 * np.asarray(fields.levels, np.float32)[:, None]
    saturated = saturation_humidity(named[TEMPERATURE], pressure)
    named[HUMIDITY] = jnp.minimum(jnp.exp(named[HUMIDITY]), saturated)
    return jnp.vstack([named[name] for name in fields.variables])


def to_levels(
    columns: Columns,
    levels: Sequence[float],
    ground: ArrayLike = 0.0,
    moist: bool = True,
    sigmas: Sigmas | None = None,
) -> dict[str, Array]:
    """Diagnose upper fields (level, cell) and surface fields (cell) under the store's names.

    `ground` is the surface geopotential. With `moist`, vapour makes the air lighter.
    """
    nodes = _layer_heights(columns, sigmas)
    heights = columns.log_pressure + _level_heights(levels)
    surface_temperature = columns.temperature[0] * np.exp(_LAPSE * nodes[0])
    pressure = REFERENCE_PRESSURE * jnp.exp(columns.log_pressure)
    reduction = (1 + _LAPSE * ground / (GAS_CONSTANT * surface_temperature)) ** (1 / _LAPSE)
    return {
        GEOPOTENTIAL: ground + thickness(columns, heights, moist, sigmas),
        HUMIDITY: _interpolate(heights, nodes, columns.humidity),
        TEMPERATURE: _interpolate_temperature(heights, nodes, columns.temperature),
        EASTWARD: _interpolate(heights, nodes, columns.u),
        NORTHWARD: _interpolate(heights, nodes, columns.v),
        "surface_pressure": pressure,
        "mean_sea_level_pressure": pressure * reduction,
        "10m_u_component_of_wind": _SURFACE_WIND_SHARE * columns.u[0],
        "10m_v_component_of_wind": _SURFACE_WIND_SHARE * columns.v[0],
        "2m_temperature": surface_temperature,
    }


def from_levels(
    upper: Mapping[str, Array], levels: Sequence[float], layers: int, ground: ArrayLike = 0.0
) -> Columns:
    """Interpolate to sigma layers, over the pressure that best reproduces the geopotential.

    Fitting the whole column, and not only the level next to the ground, keeps the interpolation's
    errors from starting external gravity waves.
    """
    nodes, above_ground = _level_heights(levels), upper[GEOPOTENTIAL] - ground
    humidity = upper.get(HUMIDITY, jnp.zeros_like(above_ground))
    spans = np.gradient(-np.asarray(levels, float))[:, None]
    # Levels fade out as they sink into the ground, where their values are made up.
    weights = spans * jnp.clip(1 + above_ground / 3000, 1e-3, 1)

    def columns_over(log_pressure: Array) -> Columns:
        heights = -np.log(layer_sigmas(layers)) - log_pressure
        u, v, q = (
            _interpolate(heights, nodes, x) for x in (upper[EASTWARD], upper[NORTHWARD], humidity)
        )
        temperature = _interpolate_temperature(heights, nodes, upper[TEMPERATURE])
        return Columns(u, v, temperature, q, log_pressure)

    log_pressure = above_ground[0] / (GAS_CONSTANT * upper[TEMPERATURE][0]) - nodes[0]
    for _ in range(2):
        columns = columns_over(log_pressure)
        misfit = above_ground - thickness(columns, log_pressure + nodes, moist=True)
        mean_misfit = (weights * misfit).sum(axis=0) / weights.sum(axis=0)
        log_pressure += mean_misfit / (GAS_CONSTANT * columns.temperature[0])
    return columns_over(log_pressure)


def thickness(
    columns: Columns, heights: ArrayLike, moist: bool, sigmas: Sigmas | None = None
) -> Float[Array, "level cell"]:
    """Geopotential over the ground. At the layers it equals Dinosaur's hydrostatic sum."""
    nodes = _layer_heights(columns, sigmas)
    virtual = columns.temperature * (1 + moist * _VAPOUR_BUOYANCY * columns.humidity)
    below = jnp.exp(_LAPSE * nodes[0]) * -jnp.expm1(-_LAPSE * jnp.minimum(heights, 0)) / _LAPSE
    total = virtual[0] * (below + jnp.clip(heights, 0, nodes[0]))
    total += virtual[-1] * jnp.maximum(heights - nodes[-1], 0)
    for k, depth in enumerate(np.diff(nodes, axis=0)):
        share = jnp.clip((heights - nodes[k]) / depth, 0, 1)
        total += depth * share * (virtual[k] + share * (virtual[k + 1] - virtual[k]) / 2)
    return GAS_CONSTANT * total


def _layer_heights(columns: Columns, sigmas: Sigmas | None) -> Float[np.ndarray, "layer 1"]:
    return -np.log(layer_sigmas(len(columns.u)) if sigmas is None else sigmas)


def _level_heights(levels: Sequence[float]) -> Float[np.ndarray, "level 1"]:
    return np.log(REFERENCE_PRESSURE / (100 * np.asarray(levels, float)))[:, None]


def _interpolate(heights: Array, nodes: np.ndarray, values: Array) -> Array:
    """Interpolate linearly, and hold the end values, as a sum of ramps that XLA can fuse."""
    total = jnp.broadcast_to(values[0], heights.shape)
    for k, depth in enumerate(np.diff(nodes, axis=0)):
        total += jnp.clip((heights - nodes[k]) / depth, 0, 1) * (values[k + 1] - values[k])
    return total


def _interpolate_temperature(heights: Array, nodes: np.ndarray, values: Array) -> Array:
    warming = jnp.exp(_LAPSE * jnp.maximum(nodes[0] - heights, 0))
    return _interpolate(heights, nodes, values) * warming
