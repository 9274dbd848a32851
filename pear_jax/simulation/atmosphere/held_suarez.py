"""The idealised climate of Held and Suarez (1994), with a water cycle that releases no heat.

Nothing here depends on longitude or on the time, so the physics is symmetric about the axis.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dinosaur import held_suarez, scales
from dinosaur.primitive_equations import State
from jaxtyping import Array, Float

from pear_jax.data.fields import Fields
from pear_jax.data.times import DAY
from pear_jax.grids import Grid
from pear_jax.grids.harmonics import spherical_harmonics
from pear_jax.simulation.atmosphere import columns as air
from pear_jax.simulation.atmosphere.dynamics import (
    REFERENCE_TEMPERATURE,
    Dynamics,
    stable_time_step,
)
from pear_jax.simulation.atmosphere.interface import Atmosphere

_MEAN_PRESSURE = 101_300 / air.REFERENCE_PRESSURE
_BOUNDARY_LAYER_SATURATION = 0.8
_EQUATOR_SPEED = 464.6
"""Of the Earth's surface, in m/s."""
_STIRRED_DEGREES = range(4, 13)
_STIRRING_SPEED = 4.0


class HeldSuarez(Atmosphere):
    """Dry dynamics, relaxed towards a fixed temperature."""

    name = "Held-Suarez run of Dinosaur"
    spin_up = 20 * DAY

    def __init__(self, truncation: int, layers: int) -> None:
        self.dynamics = Dynamics(truncation, layers, moist=False)
        constants = self.dynamics.constants
        self._forcing = held_suarez.HeldSuarezForcingSigma(
            self.dynamics.coordinates, constants, self.dynamics.reference_temperature
        )
        self._second = float(constants.nondimensionalize(1 * scales.units.s))

    def first_state(self, seed: int, time: int) -> State:
        degree = _STIRRED_DEGREES.stop
        noise = np.random.default_rng(seed).normal(size=(2, degree, degree))
        return jax.jit(self._stirred_jets)(noise[0] + 1j * noise[1])

    def integrator(self, seconds: int) -> Callable[[State], State]:
        longest = stable_time_step(self.dynamics.truncation)
        return jax.jit(self.dynamics.integrator(seconds, longest, self._physics))

    def observe(self, state: State, grid: Grid, fields: Fields) -> Float[Array, "channel cell"]:
        sigmas = air.layer_sigmas(self.dynamics.layers)
        return air.diagnose(self.dynamics.decode(state, grid), fields, sigmas)

    def _physics(self, state: State, seconds: float) -> State:
        """Dinosaur's forcing, applied once a step and not in each of the solver's three stages."""
        spectral, forcing = self.dynamics.spectral, self._forcing
        friction = np.exp(-forcing.kv() * seconds * self._second).astype(np.float32)
        relaxation = -np.expm1(-forcing.kt() * seconds * self._second).astype(np.float32)
        temperature = spectral.to_nodal(state.temperature_variation) + REFERENCE_TEMPERATURE
        pressure = jnp.exp(spectral.to_nodal(state.log_surface_pressure))
        heating = relaxation * (
            forcing.equilibrium_temperature(forcing.p0 * pressure) - temperature
        )

        # The ground moistens the air that it slows, and what exceeds saturation rains out.
        layer_pressure = air.REFERENCE_PRESSURE * forcing.sigma[:, None, None] * pressure
        saturated = air.saturation_humidity(temperature, layer_pressure)
        humidity = spectral.to_nodal(state.tracers[air.HUMIDITY])
        deficit = jnp.maximum(_BOUNDARY_LAYER_SATURATION * saturated - humidity, 0)
        humidity = jnp.clip(humidity + (1 - friction) * deficit, 0, saturated)

        heating, humidity = spectral.clip_wavenumbers(spectral.to_modal((heating, humidity)))
        return State(
            state.vorticity * friction,
            state.divergence * friction,
            state.temperature_variation + heating,
            # The logarithm's equation does not conserve mass by itself.
            state.log_surface_pressure.at[0, 0, 0].add(self._missing_mass(pressure)),
            {air.HUMIDITY: humidity},
        )

    def _missing_mass(self, pressure: Array) -> Array:
        mean = self.dynamics.spectral.integrate(pressure[0]) / (4 * np.pi)
        return np.sqrt(4 * np.pi) * jnp.log(_MEAN_PRESSURE / mean)

    def _stirred_jets(self, noise: Array) -> State:
        """Balanced jets near the model's own climate, stirred so that storms grow within days."""
        grid, sigma = self.dynamics.grid, air.layer_sigmas(self.dynamics.layers)
        latitude = np.radians(grid.cell_latitudes)
        calm = jnp.zeros((len(sigma), grid.size))

        def resting(polar: Array) -> air.Columns:
            potential = 306 - 16 * np.log(sigma) - 42 * polar**2 * (3 - 2 * polar)
            temperature = jnp.maximum(sigma ** (2 / 7) * potential, 200)
            saturated = air.saturation_humidity(temperature, sigma * air.REFERENCE_PRESSURE)
            log_pressure = calm[0] + np.log(_MEAN_PRESSURE)
            return air.Columns(calm, calm, temperature, 0.8 * sigma * saturated, log_pressure)

        def geopotential(polar: Array) -> Array:
            return air.thickness(resting(polar), -np.log(sigma), moist=False)

        polar = jnp.asarray(np.sin(latitude) ** 2)
        slope = jax.jvp(geopotential, (polar,), (jnp.ones_like(polar),))[1]
        jets = np.cos(latitude) * (jnp.sqrt(_EQUATOR_SPEED**2 - 2 * slope) - _EQUATOR_SPEED)
        stirred = np.isin(np.arange(len(noise)), _STIRRED_DEGREES)[:, None]
        eddies = jnp.stack(
            spherical_harmonics(grid, len(noise)).synthesise_wind(noise * stirred, 0 * noise)
        )
        u, v = _STIRRING_SPEED * eddies / eddies.std() * np.sin(2 * latitude) ** 2
        return self.dynamics.encode(resting(polar)._replace(u=jets + u, v=calm + v))
