"""A core joined to a run's grid: restriction, integration and prolongation."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.times import GREGORIAN, format_time
from pear_jax.errors import InputError
from pear_jax.forecasting.cores.interface import Core, CoreState, core_class
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid
from pear_jax.grids.harmonics import resolved_degree, spherical_harmonics
from pear_jax.models.hybrid import CoreConfig

Channels = Float[Array | np.ndarray, "*batch channel cell"]

_FASTEST_WIND = 500.0
"""In m/s. A core can be far from physical for a while before it overflows."""


class CoupledCore(Predictor):
    """A core on a run's grid. As a predictor it runs freely from the start, uncorrected.

    Only the core's changes are prolonged. What it cannot represent, be it a small scale or the
    error of its vertical interpolation, so stays as it was and does not count as weather.
    """

    def __init__(
        self,
        config: CoreConfig,
        grid: Grid,
        fields: Fields,
        step: int,
        ground: Float[np.ndarray, "cell"] | None = None,
        *,
        calendar: str = GREGORIAN,
        source: object = "the data",
    ) -> None:
        kind = core_class(config.name)
        _check_needs(kind, config.name, fields, source)
        self.config, self.core = config, kind(config, grid, fields, step, ground)
        self.name, self.fields = self.core.label, self.core.fields
        self.grid, self.step, self.calendar = grid, step, calendar
        self._winds = _wind_channels(self.fields)

    def restrict(self, states: Channels) -> Array:
        """Take states from the run's grid to the core's."""
        return _transfer(states, self.grid, self.core.grid, self.fields)

    def prolong(self, states: Channels) -> Array:
        """Take states from the core's grid to the run's."""
        return _transfer(states, self.core.grid, self.grid, self.fields)

    def change(self, state: CoreState) -> CoreState:
        """The core's change over one step, on its own grid; NaN if it blows up."""
        return next(self._changes(state))

    def traced_changes(
        self, states: Float[Array, "batch channel cell"], differentiable: bool = False
    ) -> Array:
        """`change` inside a compiled step. Only a core in JAX can be `differentiable`."""

        def on_host(state: Array) -> np.ndarray:
            return np.asarray(self.change(np.array(state)), np.float32)

        @jax.custom_jvp
        def called_back(state: Array) -> Array:
            shape = jax.ShapeDtypeStruct(state.shape, np.float32)
            return jax.pure_callback(on_host, shape, state, vmap_method="sequential")

        @called_back.defjvp
        def refuse(*_: object) -> NoReturn:
            raise InputError(
                f"the dynamical core {self.name} is not written in JAX, so it has no derivative.\n"
                "Use a traceable core, or call the stepper with training=True, which holds the "
                "core's change fixed."
            )

        change = self.change if self.core.traceable else called_back
        inputs = states if differentiable else jax.lax.stop_gradient(states)
        return jnp.asarray(jax.vmap(change)(inputs))

    def checked_change(self, state: Float[np.ndarray, "channel cell"], time: int) -> np.ndarray:
        """`change` from a state on the run's grid, or an error if the core blows up."""
        return self._checked(self.change(np.array(self.restrict(state))), time)

    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        runs = [self._changes(np.array(self.restrict(state))) for state in states[:, -1]]
        for step in range(steps):
            starts = zip(runs, times + step * self.step, strict=True)
            changes = [self.prolong(self._checked(next(run), time)) for run, time in starts]
            yield np.repeat((states[:, -1] + np.stack(changes))[:, None], members, axis=1)

    def _changes(self, start: CoreState) -> Iterator[CoreState]:
        """The change since the start, after each step; NaN once the core has blown up."""
        arrays = jnp if self.core.traceable else np
        state = self.core.encode(start)
        # A copy, as a core may work in place.
        origin = arrays.array(self.core.decode(state))
        while True:
            try:
                state = self.core.advance(state)
            except FloatingPointError:
                # Raised inside a compiled step, it would end every forecast of the batch.
                yield from itertools.repeat(arrays.full_like(origin, np.nan))
            now = self.core.decode(state)
            yield arrays.where(self._is_calm(now), now - origin, np.nan)

    def _is_calm(self, state: CoreState) -> Bool[Array | np.ndarray, ""]:
        return (abs(state[self._winds.ravel()]) < _FASTEST_WIND).all()

    def _checked(self, change: CoreState, time: int) -> np.ndarray:
        if not np.isfinite(change).all():
            start, end = (format_time(t, self.calendar) for t in (time, time + self.step))
            raise FloatingPointError(
                f"the dynamical core {self.name} blew up between {start} and {end}.\n"
                "Check the starting state with `pear info`, or shorten model.core.time_step."
            )
        return np.asarray(change)


def _check_needs(kind: type[Core], name: str, fields: Fields, source: object) -> None:
    absent = [variable for variable in kind.needs if variable not in fields.variables]
    if not absent and len(fields.levels) >= kind.least_levels:
        return
    levels = f" on {kind.least_levels} or more pressure levels" if kind.least_levels else ""
    lacks = f"no {', '.join(absent)}" if absent else "too few levels"
    raise InputError(
        f"{source} gives the {name} core {lacks} (it gives {', '.join(fields.variables)}, on "
        f"{len(fields.levels)} level(s)).\n"
        f"Ingest and train on {', '.join(kind.needs)}{levels}, or use a config without a core."
    )


def _wind_channels(fields: Fields) -> Int[np.ndarray, "2 pair"]:
    """The eastward components, and their northward partners."""
    place = {channel: index for index, channel in enumerate(fields.channels)}
    pairs = []
    for (name, level), index in place.items():
        partner = name.replace("u_component", "v_component"), level
        if "u_component" in name and partner in place:
            pairs.append((index, place[partner]))
    return np.array(pairs, int).reshape(-1, 2).T


@partial(jax.jit, static_argnums=(1, 2, 3))
def _transfer(states: Array, source: Grid, target: Grid, fields: Fields) -> Array:
    """Regrid through the harmonics that both grids resolve. Winds go as vectors, for the poles."""
    if source == target:
        return states
    degree = min(resolved_degree(source), resolved_degree(target))
    before, after = spherical_harmonics(source, degree), spherical_harmonics(target, degree)
    east, north = _wind_channels(fields)
    scalars = np.setdiff1d(np.arange(fields.size), [east, north])
    parts = []
    if scalars.size:
        parts.append(after.synthesise(before.analyse(states[..., scalars, :])))
    if east.size:
        parts += after.synthesise_wind(
            *before.analyse_wind(states[..., east, :], states[..., north, :])
        )
    original_order = np.argsort(np.concatenate([scalars, east, north]))
    return jnp.concatenate(parts, axis=-2)[..., original_order, :]
