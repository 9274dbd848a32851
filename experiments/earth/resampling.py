"""The same weather on every grid, through the spherical harmonics that the simulation resolves.

Interpolation would smooth each grid's copy in its own way, and the scores would measure that.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid, regridder, spherical_harmonics
from pear_jax.progress import track
from pear_jax.simulation.atmosphere.columns import EASTWARD, NORTHWARD

TRUNCATION = 31
PRESSURE_AND_VORTICITY = Fields(("mean_sea_level_pressure",), ("vorticity",), (850,))
_EARTH_RADIUS = 6.371e6
_WINDS = ((EASTWARD, NORTHWARD), ("10m_u_component_of_wind", "10m_v_component_of_wind"))
_TIMES_AT_ONCE = 20

States = Float[Array | np.ndarray, "*batch channel cell"]


@partial(jax.jit, static_argnums=(1, 2, 3))
def resample(states: States, fields: Fields, source: Grid, target: Grid) -> States:
    """States on another grid. Winds go as vectors, whose components are not smooth at the poles."""
    old, new = (spherical_harmonics(grid, TRUNCATION) for grid in (source, target))
    given = {name: states[..., fields.span(name), :] for name in fields.variables}
    moved = {}
    for u, v in _WINDS:
        if u in given:
            moved[u], moved[v] = new.synthesise_wind(*old.analyse_wind(given[u], given[v]))
    for name in given.keys() - moved.keys():
        moved[name] = new.synthesise(old.analyse(given[name]))
    return jnp.concatenate([moved[name] for name in fields.variables], axis=-2)


def resampled_store(source: Store, fields: Fields, grid: Grid, path: Path) -> Store:
    """Some `fields` of a store on another grid, with its static fields."""
    convert = partial(resample, fields=fields, source=source.grid, target=grid)
    to_grid = regridder(source.grid, grid)
    statics = {name: to_grid(source.read_static([name]))[0] for name in source.statics}
    return _derived(source, fields, convert, path, grid, fields, statics)


def pressure_and_vorticity(source: Store, grid: Grid, path: Path) -> Store:
    """The two fields of the ERA5 winter sample, and like it no static ones."""
    old, new = (spherical_harmonics(each, TRUNCATION) for each in (source.grid, grid))

    @jax.jit
    def convert(states: States) -> States:
        pressure, u, v = jnp.unstack(states, axis=-2)
        vorticity = old.analyse_wind(u, v)[0] / _EARTH_RADIUS
        return new.synthesise(jnp.stack([old.analyse(pressure), vorticity], axis=-3))

    needed = Fields(PRESSURE_AND_VORTICITY.surface, _WINDS[0], PRESSURE_AND_VORTICITY.levels)
    return _derived(source, needed, convert, path, grid, PRESSURE_AND_VORTICITY, {})


class OnNeutralGrid(Predictor):
    """A predictor that starts from states on `grid`, and gives its forecasts there."""

    def __init__(self, predictor: Predictor, grid: Grid) -> None:
        self._inner, self.grid = predictor, grid
        self.name, self.fields = predictor.name, predictor.fields
        self.step, self.history = predictor.step, predictor.history

    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        own = self._inner.grid
        start = np.asarray(resample(states, self.fields, self.grid, own))
        for state in self._inner.rollout(start, times, steps, members=members, seed=seed):
            yield np.asarray(resample(state, self.fields, own, self.grid))


def _derived(
    source: Store,
    needed: Fields,
    convert: Callable[[States], States],
    path: Path,
    grid: Grid,
    fields: Fields,
    statics: dict[str, np.ndarray],
) -> Store:
    """Write `convert` of each state to `path`, unless an earlier call did."""
    origin = {"derived_from": source.attrs["simulation"]}
    if path.exists():
        kept = Store.open(path)
        if (kept.grid, kept.fields) == (grid, fields) and origin.items() <= kept.attrs.items():
            return kept
    with write_store(path, grid, fields, statics=statics, attrs=origin, simulated=True) as writer:
        count = source.times.size
        parts = np.split(np.arange(count), range(_TIMES_AT_ONCE, count, _TIMES_AT_ONCE))
        for part in track(parts, f"Writing {path.name}", len(parts)):
            writer.append(source.times[part], np.asarray(convert(source.read(part, needed))))
    return Store.open(path)
