"""The normal state for a day of the year and an hour of the day."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.times import DAY, GREGORIAN, HOUR, usual_step, year_fraction
from pear_jax.forecasting.host_group import ALONE, HostGroup
from pear_jax.verification.baselines import fit_cache, fitting

HARMONICS = 4
"""Annual harmonics kept. A plain mean of each calendar day would keep that day's weather."""
_MEMORY_BYTES = 256 * 2**20
_TILE = 2048
"""Values summed at once, so few that they stay in the processor's cache."""
_BLOCKS_PER_SUBTOTAL = 16


@dataclass(frozen=True, eq=False)
class Climatology:
    """A smooth annual cycle or a plain mean, for each hour of the day or for all alike."""

    coefficients: Float[np.ndarray, "hour term channel cell"]
    hours: Int[np.ndarray, "hour"]
    calendar: str

    @classmethod
    def constant(cls, state: Float[np.ndarray, "channel cell"]) -> "Climatology":
        """A climatology that is `state` at all times."""
        return cls(np.asarray(state, np.float32)[None, None], np.zeros(1, int), GREGORIAN)

    @property
    def seasonal(self) -> bool:
        """Whether it has an annual cycle."""
        return self.coefficients.shape[1] > 1

    def at(self, time: int) -> Float[np.ndarray, "channel cell"]:
        """The normal state; an hour that training never saw takes the nearest that it did."""
        hours_apart = (self.hours - time // HOUR + 12) % 24 - 12  # The short way round the clock.
        nearest = np.abs(hours_apart).argmin()
        if not self.seasonal:
            return self.coefficients[nearest, 0]
        terms = _annual_terms(np.array([time]), self.calendar)[0].astype(np.float32)
        maps = self.coefficients[nearest]
        return (terms @ maps.reshape(terms.size, -1)).reshape(maps.shape[1:])


def fit_climatology(
    states: RegriddedStates,
    times: Int[np.ndarray, "time"],
    *,
    hourly_means: bool = False,
    group: HostGroup = ALONE,
) -> Climatology:
    """Fit `times` in one pass, or load that fit from the cache.

    Without a whole year, take their mean, or that of each hour.
    """
    store = states.store
    hours = seasonal_hours(times, store.calendar)
    terms = 2 * HARMONICS + 1 if hours else 1
    hours = hours or (_by_hour(times) if hourly_means else {0: times})
    coefficients = _allocate((len(hours), terms, states.fields.size, states.grid.size))
    parts = []
    for fields, channels in fitting.each_variable(states.fields):
        versions = fit_cache.chunk_versions(store, *fields.variables)
        for out, own in zip(coefficients, hours.values(), strict=True):
            key = fit_cache.key_for(store, versions, own, "climatology", fields, states.grid, terms)
            fit = partial(_least_squares, states, fields, own, terms)
            parts.append(fitting.Part(out[:, channels], fit, own.size, key))
    fitting.fill(parts, "Climatology", group)
    return Climatology(coefficients, np.array(list(hours)), store.calendar)


def seasonal_hours(times: Int[np.ndarray, "time"], calendar: str) -> dict[int, np.ndarray]:
    """The times at each hour of the day that is sampled all round the year."""
    year = (360 if calendar == "360_day" else 365) * DAY
    if times.size < 2 or times[-1] - times[0] + (usual_step(times) or 0) < year:
        return {}
    groups = _by_hour(times)
    return {hour: group for hour, group in groups.items() if _covers_year(group, calendar)}


def _by_hour(times: Int[np.ndarray, "time"]) -> dict[int, np.ndarray]:
    hours = times // HOUR % 24
    return {int(hour): times[hours == hour] for hour in np.unique(hours)}


def _covers_year(times: Int[np.ndarray, "time"], calendar: str) -> bool:
    """Whether no gap is wide enough for the shortest harmonic to swing freely in it."""
    phases = np.sort(year_fraction(times, calendar))
    return bool(np.diff(phases, append=phases[0] + 1).max() < 1 / (2 * HARMONICS + 1))


def _annual_terms(times: Int[np.ndarray, "time"], calendar: str) -> Float[np.ndarray, "time term"]:
    angles = 2 * np.pi * np.outer(year_fraction(times, calendar), np.arange(1, HARMONICS + 1))
    return np.column_stack([np.ones(times.size), np.cos(angles), np.sin(angles)])


def _least_squares(
    states: RegriddedStates,
    fields: Fields,
    times: Int[np.ndarray, "time"],
    terms: int,
    advance: fitting.Advance,
) -> Float[np.ndarray, "term channel cell"]:
    """Fit the annual terms to the states at `times`.

    Each coefficient is a weighted sum of states, so it can be regridded in their place.
    """
    store = states.store
    weights = np.linalg.pinv(_annual_terms(times, store.calendar)[:, :terms])
    # Single precision is twice as fast, and only short subtotals are summed in it. A plain mean
    # is cheap, and must give back a constant field exactly.
    weights = weights.astype(np.float32 if terms > 1 else np.float64)
    indices, size = np.searchsorted(store.times, times), fields.size * store.grid.size
    blocks = fitting.blocks_of(times.size, size)
    stream = fitting.read_ahead(store, fields, [indices[block] for block in blocks])

    def factors() -> Iterable[tuple[np.ndarray, np.ndarray]]:
        for block, values in zip(blocks, stream, strict=True):
            advance(len(values))
            yield weights[:, block].copy(), values.reshape(-1, size)

    total, pairs = np.zeros((terms, size)), factors()
    for _ in blocks[::_BLOCKS_PER_SUBTOTAL]:
        _add_products(total, islice(pairs, _BLOCKS_PER_SUBTOTAL), weights.dtype)
    return states.regridded(total.reshape(terms, fields.size, -1))


def _add_products(
    total: Float[np.ndarray, "term value"],
    pairs: Iterable[tuple[Float[np.ndarray, "term time"], Float[np.ndarray, "time value"]]],
    dtype: np.dtype,
) -> None:
    """Add the matrix product of each pair to `total`, through a subtotal in `dtype`."""
    tiles = [slice(start, start + _TILE) for start in range(0, total.shape[1], _TILE)]
    subtotals = [np.zeros(total[:, tile].shape, dtype) for tile in tiles]
    for weights, values in pairs:
        for tile, subtotal in zip(tiles, subtotals, strict=True):
            subtotal += weights @ values[:, tile]
    for tile, subtotal in zip(tiles, subtotals, strict=True):
        total[:, tile] += subtotal


def _allocate(shape: tuple[int, ...]) -> np.ndarray:
    """An array that lives in a nameless file if it is large, as with hourly data."""
    if 4 * np.prod(shape) <= _MEMORY_BYTES:
        return np.empty(shape, np.float32)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.float32, "w+", shape=shape)
