"""Dinosaur as a core: the moist primitive equations over orography, with no physics."""

import jax
import jax.numpy as jnp
import numpy as np
from dinosaur.primitive_equations import State
from jaxtyping import Float

from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.times import parse_duration
from pear_jax.forecasting.cores.interface import Core, CoreState
from pear_jax.grids import Grid
from pear_jax.grids.harmonics import spherical_harmonics
from pear_jax.models.hybrid import CoreConfig
from pear_jax.simulation.atmosphere import columns as air
from pear_jax.simulation.atmosphere.dynamics import Dynamics, gaussian_grid

_DIAGNOSED = (*PEAR_FIELDS.variables, "surface_pressure")


class DinosaurCore(Core, name="dinosaur"):
    """The built-in core. It starts from the upper air alone, and is dry without humidity."""

    needs = (air.GEOPOTENTIAL, air.TEMPERATURE, air.EASTWARD, air.NORTHWARD)
    least_levels = 3
    traceable = True

    def __init__(
        self,
        config: CoreConfig,
        grid: Grid,
        fields: Fields,
        step: int,
        ground: Float[np.ndarray, "cell"] | None,
    ) -> None:
        surface, upper = (
            tuple(name for name in names if name in _DIAGNOSED)
            for names in (fields.surface, fields.upper)
        )
        own = gaussian_grid(config.truncation)
        super().__init__(config, own, Fields(surface, upper, fields.levels), step, ground)
        self.label = f"core_T{config.truncation}L{config.layers}"
        if ground is not None:
            ground = np.asarray(
                spherical_harmonics(own).synthesise(spherical_harmonics(grid).analyse(ground))
            )
        self.dynamics = Dynamics(
            config.truncation, config.layers, moist=air.HUMIDITY in upper, ground=ground
        )
        self._advance = jax.jit(self.dynamics.integrator(step, parse_duration(config.time_step)))
        self._encode, self._decode = jax.jit(self._from_levels), jax.jit(self._to_levels)

    def advance(self, state: State) -> State:
        return self._advance(state)

    def encode(self, state: CoreState) -> State:
        return self._encode(state)

    def decode(self, state: State) -> CoreState:
        return self._decode(state)

    def _from_levels(self, state: jax.Array) -> State:
        fields, dynamics = self.fields, self.dynamics
        upper = {name: state[fields.span(name)] for name in fields.upper}
        return dynamics.encode(
            air.from_levels(upper, fields.levels, dynamics.layers, dynamics.ground)
        )

    def _to_levels(self, state: State) -> jax.Array:
        columns = self.dynamics.decode(state, self.grid)
        named = air.to_levels(columns, self.fields.levels, self.dynamics.ground)
        return jnp.vstack([named[name] for name in self.fields.variables])
