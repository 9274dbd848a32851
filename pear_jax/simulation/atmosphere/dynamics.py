"""Dinosaur's primitive equations, behind SI units and this package's array layout."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dinosaur import (
    coordinate_systems,
    primitive_equations,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
    units,
)
from dinosaur.primitive_equations import State
from jaxtyping import Array, Float

from pear_jax.data.times import HOUR
from pear_jax.grids import Grid, LatLonGrid
from pear_jax.grids.harmonics import Coefficients, spherical_harmonics
from pear_jax.simulation.atmosphere.columns import HUMIDITY, Columns

Physics = Callable[[State, float], State]
"""Applies what the equations leave out, over so many seconds."""

REFERENCE_TEMPERATURE = 288.0
_CONSTANTS = units.SimUnits.from_si()
_SECOND = float(_CONSTANTS.nondimensionalize(1 * scales.units.s))
_METRE = float(_CONSTANTS.nondimensionalize(1 * scales.units.m))
_SPEED = _METRE / _SECOND
_DAMPING_POWER = 8


def gaussian_grid(truncation: int) -> LatLonGrid:
    """The grid on which products of two fields do not alias: 32 x 64 at T21, 96 x 192 at T63."""
    rows_per_hemisphere = int(np.ceil((3 * truncation + 1) / 4))
    return LatLonGrid.gaussian(2 * rows_per_hemisphere)


def stable_time_step(truncation: int) -> float:
    """The longest step in seconds for winds up to 100 m/s: an hour at T21, 20 minutes at T63."""
    return HOUR * min(21 / truncation, 1)


class Dynamics:
    """The primitive equations at one resolution.

    With `moist`, vapour makes the air lighter; without, it is only carried along.
    """

    def __init__(
        self,
        truncation: int,
        layers: int,
        *,
        moist: bool,
        ground: Float[np.ndarray, "cell"] | None = None,
    ) -> None:
        self.truncation, self.layers = truncation, layers
        self.grid = gaussian_grid(truncation)
        self.spectral = spherical_harmonic.Grid.construct(
            truncation,
            self.grid.rows // 2,
            spherical_harmonics_impl=spherical_harmonic.FastSphericalHarmonics,
        )
        self.coordinates = coordinate_systems.CoordinateSystem(
            self.spectral, sigma_coordinates.SigmaCoordinates.equidistant(layers)
        )
        self.constants = _CONSTANTS
        self.reference_temperature = np.full(layers, REFERENCE_TEMPERATURE)
        self._damping = (np.arange(truncation + 2) / truncation) ** _DAMPING_POWER
        modal_ground = np.zeros(self.spectral.modal_shape, np.float32)
        self.ground = np.zeros(self.grid.size, np.float32)
        """The surface geopotential that the equations feel, smoothed so that it does not ring."""
        if ground is not None:
            modal_ground = np.asarray(self._to_modal(ground[None])[0] * np.exp(-4 * self._damping))
            self.ground = np.asarray(self._to_cells(self.spectral.to_nodal(modal_ground[None]))[0])
        self.equations = primitive_equations.PrimitiveEquationsSigma(
            self.reference_temperature,
            modal_ground * _SPEED**2 / _CONSTANTS.g,
            self.coordinates,
            _CONSTANTS,
            humidity_key=HUMIDITY if moist else None,
            implicit_inverse_method="stacked",
        )

    def integrator(
        self, seconds: float, longest_step: float, physics: Physics | None = None
    ) -> Callable[[State], State]:
        """A function that advances by `seconds`, in as few equal steps as it may."""
        count = int(np.ceil(seconds / longest_step - 1e-9))
        step = seconds / count
        solve = time_integration.imex_rk_sil3(self.equations, step * _SECOND)
        # The shortest wave decays in eight of the longest stable steps.
        kept = np.exp(-self._damping * step / (8 * stable_time_step(self.truncation)))

        def advance(state: State) -> State:
            state = physics(solve(state), step) if physics else solve(state)
            damped = jax.tree.map(lambda x: x * kept.astype(np.float32), state)
            # Surface pressure carries the imprint of the mountains, which must not wear away.
            return damped.replace(log_surface_pressure=state.log_surface_pressure)

        return time_integration.repeated(advance, count)

    def encode(self, columns: Columns) -> State:
        """Dinosaur's spectral state, from columns on `self.grid`."""
        wind = (self._to_nodes(x * _SPEED) for x in (columns.u, columns.v))
        return State(
            *spherical_harmonic.uv_nodal_to_vor_div_modal(self.spectral, *wind),
            self._to_modal(columns.temperature - REFERENCE_TEMPERATURE),
            self._to_modal(columns.log_pressure[None]),
            {HUMIDITY: self._to_modal(columns.humidity)},
        )

    def decode(self, state: State, grid: Grid) -> Columns:
        """Columns on any grid, from Dinosaur's spectral state."""
        return decode(state, grid, self.truncation, unit_vorticity=_SPEED)

    def _to_nodes(self, x: Float[Array, "layer cell"]) -> Float[Array, "layer column row"]:
        """Lay a field out as Dinosaur does: layers from the top, and longitude first."""
        return x[::-1].reshape(-1, *self.grid.shape).swapaxes(1, 2)

    def _to_cells(self, x: Float[Array, "layer column row"]) -> Float[Array, "layer cell"]:
        return x[::-1].swapaxes(1, 2).reshape(len(x), -1)

    def _to_modal(self, x: Float[Array | np.ndarray, "layer cell"]) -> Array:
        nodal = self._to_nodes(jnp.asarray(x))
        return self.spectral.clip_wavenumbers(self.spectral.to_modal(nodal))


def decode(state: State, grid: Grid, truncation: int, unit_vorticity: float) -> Columns:
    """Evaluate a state's harmonics on any grid, so that nothing is interpolated horizontally.

    `unit_vorticity` is 1 m/s over the Earth's radius, in the state's units.
    """
    u, v = spherical_harmonics(grid, truncation).synthesise_wind(
        *(_coefficients(x / unit_vorticity) for x in (state.vorticity, state.divergence))
    )
    scalars = state.temperature_variation, state.tracers[HUMIDITY], state.log_surface_pressure
    temperature, humidity, log_pressure = (synthesise(x, grid, truncation) for x in scalars)
    return Columns(u, v, temperature + REFERENCE_TEMPERATURE, humidity, log_pressure[0])


def synthesise(
    modal: Float[Array, "layer 2*order degree"], grid: Grid, truncation: int
) -> Float[Array, "layer cell"]:
    """One of Dinosaur's spectral fields on any grid, with its layers from the ground up."""
    return spherical_harmonics(grid, truncation).synthesise(_coefficients(modal))


def _coefficients(modal: Float[Array, "layer 2*order degree"]) -> Coefficients:
    """Turn Dinosaur's harmonic coefficients into ours.

    It interleaves cosines and sines, and its harmonics have a unit integral of squares.
    """
    pairs = modal[::-1].swapaxes(1, 2) / np.sqrt(4 * np.pi, dtype=np.float32)
    return jax.lax.complex(pairs[..., 0::2], -pairs[..., 1::2])
