"""An atmosphere like the Earth's: SPEEDY's physics (Molteni 2003) on Dinosaur, as jcm runs it.

Mountains, coasts and the yearly cycles of sea temperature, ice, snow and soil come with jcm.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from importlib import resources

import jax
import jax.numpy as jnp
import jcm
import numpy as np
from dinosaur.spherical_harmonic import FastSphericalHarmonics
from jaxtyping import Array, Float
from jcm.date import to_datetime
from jcm.forcing import ForcingData
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics.speedy.speedy_terms import speedy_physics
from jcm.terrain import TerrainData

from pear_jax.data.fields import Fields
from pear_jax.data.times import DAY
from pear_jax.grids import Grid
from pear_jax.grids.regrid import regridder
from pear_jax.simulation.atmosphere import columns as air
from pear_jax.simulation.atmosphere.dynamics import (
    REFERENCE_TEMPERATURE,
    decode,
    gaussian_grid,
    stable_time_step,
    synthesise,
)
from pear_jax.simulation.atmosphere.interface import Atmosphere

_BOUNDARY_DATA = resources.files("jcm.data.bc") / "t30" / "clim"
_MEAN_SURFACE_PRESSURE = 98_550
"""The weight of the real atmosphere, in Pa (Trenberth and Smith 2005)."""
_STIRRING_KELVIN = 0.05
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""XLA's library kernels are slow at sums over so few layers, so only products go to them."""


class Earth(Atmosphere):
    """Moist convection, clouds, radiation and surface fluxes, over real geography."""

    name = "SPEEDY run of jcm"
    spin_up = 120 * DAY

    def __init__(self, truncation: int, layers: int) -> None:
        self.truncation = truncation
        plain = get_speedy_coords(layers, truncation)
        fast = dataclasses.replace(
            plain.horizontal, spherical_harmonics_impl=FastSphericalHarmonics
        )
        self._coordinates = dataclasses.replace(plain, horizontal=fast)
        self.sigmas = np.asarray(plain.vertical.centers)[::-1, None]
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # jcm's, of xarray.
            self._terrain = TerrainData.from_file(_BOUNDARY_DATA / "terrain.nc", plain)
            self._forcing = ForcingData.from_file(
                _BOUNDARY_DATA / "forcing.nc", plain, align_mode="wrap_year"
            )
        self._longest_step = int(stable_time_step(truncation))
        self.model = self._model(self._longest_step)
        dycore = self.model.dycore
        self._ground = dycore.primitive.orography[None] * dycore.constants.grav

    def first_state(self, seed: int, time: int) -> jcm.RunState:
        """Dry air at rest and of one temperature, which the seed stirs very slightly."""
        spectral, resting = self._coordinates.horizontal, self.model.initial_state()
        ground = spectral.to_nodal(self._ground)
        pressure = jnp.exp(-ground / (air.GAS_CONSTANT * REFERENCE_TEMPERATURE))
        mean = spectral.integrate(pressure) / spectral.integrate(jnp.ones_like(pressure))
        pressure *= _MEAN_SURFACE_PRESSURE / air.REFERENCE_PRESSURE / mean
        noise = np.random.default_rng(seed).standard_normal(self._coordinates.nodal_shape)
        temperature, log_pressure = spectral.clip_wavenumbers(
            spectral.to_modal((_STIRRING_KELVIN * noise, jnp.log(pressure)))
        )
        return jcm.RunState(
            resting.replace(temperature_variation=temperature, log_surface_pressure=log_pressure),
            self.model.initial_physics_carry(),
            to_datetime(str(np.datetime64(time, "s"))),
            np.int32(0),
        )

    def integrator(self, seconds: int) -> Callable[[jcm.RunState], jcm.RunState]:
        # jcm counts whole seconds.
        step = max(one for one in range(1, self._longest_step + 1) if seconds % one == 0)
        model, span = self._model(step), f"{seconds} seconds"

        @functools.partial(jax.jit, compiler_options=_CPU_OPTIONS)
        def advance(state: jcm.RunState, forcing: ForcingData) -> jcm.RunState:
            return model.run_from_state_with_carry(
                state.dynamics,
                forcing,
                save_interval=span,
                total_time=span,
                initial_physics_state=state.physics,
                initial_time=state.time,
                initial_step=state.step,
            )[0]

        return lambda state: advance(state, self._forcing)

    def observe(
        self, state: jcm.RunState, grid: Grid, fields: Fields
    ) -> Float[Array, "channel cell"]:
        radius = self._coordinates.horizontal.radius
        columns = decode(state.dynamics, grid, self.truncation, unit_vorticity=1 / radius)
        return air.diagnose(columns, fields, self.sigmas, self._ground_on(grid))

    def statics(self, grid: Grid) -> dict[str, Float[np.ndarray, "cell"]]:
        to_grid = regridder(gaussian_grid(self.truncation), grid)
        return {
            "geopotential_at_surface": np.asarray(self._ground_on(grid)),
            "land_sea_mask": to_grid(np.asarray(self._terrain.fmask).T.ravel()),
        }

    def _ground_on(self, grid: Grid) -> Float[Array, "cell"]:
        """The surface geopotential that the dynamics feel, ripples and all."""
        return synthesise(self._ground, grid, self.truncation)[0]

    def _model(self, time_step: int) -> jcm.Model:
        return jcm.Model(
            coords=self._coordinates,
            terrain=self._terrain,
            physics=speedy_physics(checkpoint_terms=False),
            time_step=time_step / 60,
        )
