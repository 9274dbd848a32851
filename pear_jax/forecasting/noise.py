"""The random fields that make ensemble members differ."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pear_jax.grids import Grid
from pear_jax.layers.permutation import local_rows

_WAVES = 16
_WAVENUMBERS = (2.0, 24.0)


def smooth_noise(key: PRNGKeyArray, grid: Grid, channels: int) -> Float[Array, "channel cell"]:
    """Isotropic fields of unit variance, from planetary scale in the first to synoptic in the last.

    Forecast errors are coherent over large distances, which a network cannot easily build from
    white noise. Sums of random plane waves are, on any grid and on any part of one.
    """
    latitude, longitude = np.radians(grid.cell_latitudes), np.radians(grid.cell_longitudes)
    across = np.cos(latitude)
    position = np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])
    direction_key, phase_key = jax.random.split(key)
    scales = np.geomspace(*_WAVENUMBERS, channels)[:, None, None] / np.sqrt(2)
    waves = scales * jax.random.normal(direction_key, (channels, _WAVES, 3))
    phases = jax.random.uniform(phase_key, (channels, _WAVES, 1), maxval=2 * np.pi)
    # Angles reach tens of radians, of which an accelerator's default product keeps 8 bits.
    angles = jnp.matmul(waves, local_rows(position.T).T, precision="highest")
    return jnp.cos(angles + phases).sum(axis=1) * (2 / _WAVES) ** 0.5
