"""A linear baseline: ridge regression for each latitude and zonal wavenumber.

One complex coefficient says how fast a wave travels and fades, which is most of what a first
day of weather does. A network that loses to it has learned little. It is fitted on one step and
applied again and again, as the networks are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.times import Period, find_sequences, format_duration, usual_step
from pear_jax.errors import InputError
from pear_jax.forecasting.host_group import ALONE, HostGroup
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.verification.baselines import fit_cache, fitting
from pear_jax.verification.baselines.climatology import Climatology, fit_climatology


@dataclass(eq=False)
class Ridge(Predictor):
    """Steps each field's departure from climatology by itself."""

    name: str
    grid: Grid
    fields: Fields
    step: int
    climatology: Climatology
    coefficients: Complex[np.ndarray, "history channel wave"]

    def __post_init__(self) -> None:
        self.history = len(self.coefficients)

    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        def normal(step: int) -> Float[np.ndarray, "start channel cell"]:
            return np.stack([self.climatology.at(time + step * self.step) for time in times])

        past = range(1 - self.history, 1)
        waves = [_to_waves(states[:, step - 1] - normal(step), self.grid) for step in past]
        for step in range(1, steps + 1):
            terms = (factor * wave for factor, wave in zip(self.coefficients, waves, strict=True))
            waves = [*waves[1:], sum(terms, np.zeros_like(waves[0]))]
            yield (_from_waves(waves[-1], self.grid) + normal(step))[:, None]


def fit_ridge(
    states: RegriddedStates,
    train: Period,
    history: int = 2,
    step: int | None = None,
    penalty: float = 3e-3,
    climatology: Climatology | None = None,
    group: HostGroup = ALONE,
) -> Ridge:
    """Fit on the times in `train`. `penalty` is relative to each wave's own variance."""
    store = states.store
    times = store.times[train.contains(store.times)]
    step = step or usual_step(store.times) or 1
    samples = find_sequences(times, step, history + 1)
    if not samples.size:
        raise InputError(
            f"{store.path} has no {history + 1} training times {format_duration(step)} apart "
            "to fit the ridge baseline on.\nName a period that it holds with --train."
        )
    if not (climatology and climatology.seasonal):
        # One coefficient cannot follow both the weather and the daily tide.
        climatology = fit_climatology(states, times, hourly_means=True, group=group)

    count = _to_waves(np.zeros(states.grid.size), states.grid).size
    coefficients = np.empty((history, states.fields.size, count), np.complex64)
    parts, sequences = [], times[samples]
    for fields, channels in fitting.each_variable(states.fields):
        normal = replace(climatology, coefficients=climatology.coefficients[:, :, channels])
        versions = fit_cache.chunk_versions(store, *fields.variables)
        settings = fields, states.grid, penalty, normal.hours, list(normal.coefficients)
        key = fit_cache.key_for(store, versions, sequences, "ridge", *settings)
        fit = partial(_regress, states, fields, sequences, normal, penalty)
        parts.append(fitting.Part(coefficients[:, channels], fit, len(sequences), key))
    fitting.fill(parts, "Ridge regression", group)
    name = f"ridge_{history}"
    return Ridge(name, states.grid, states.fields, step, climatology, coefficients)


def _regress(
    states: RegriddedStates,
    fields: Fields,
    sequences: Int[np.ndarray, "sample history+1"],
    climatology: Climatology,
    penalty: float,
    advance: fitting.Advance,
) -> Complex[np.ndarray, "history channel wave"]:
    """Regress the waves at the last time of each sequence on those at the others."""
    store, history = states.store, sequences.shape[1] - 1
    values_per_time = fields.size * max(store.grid.size, states.grid.size)
    blocks = [sequences[block] for block in fitting.blocks_of(len(sequences), values_per_time)]
    indices = [np.searchsorted(store.times, np.unique(block)) for block in blocks]
    count = _to_waves(np.zeros(states.grid.size), states.grid).size
    products = np.zeros((history, history + 1, fields.size, count), complex)
    for block, values in zip(blocks, fitting.read_ahead(store, fields, indices), strict=True):
        waves = {
            time: _to_waves(states.regridded(state) - climatology.at(time), states.grid)
            for time, state in zip(np.unique(block), values, strict=True)
        }
        sums = np.zeros(products.shape, np.complex64)
        for sequence in block:
            sample = np.stack([waves[time] for time in sequence])
            sums += sample[:-1, None].conj() * sample
        products += sums
        advance(len(block))
    gram, moments = np.split(np.moveaxis(products, (0, 1), (-2, -1)), [history], axis=-1)
    # The floor keeps a field that never varies solvable.
    ridge = penalty * gram[..., :1, :1].real + 1e-100
    return np.moveaxis(np.linalg.solve(gram + ridge * np.eye(history), moments)[..., 0], -1, 0)


@cache
def _circles(grid: Grid) -> list[Int[np.ndarray, "circle cell"]]:
    """The cells of every circle of latitude, grouped by length so that one FFT serves a group."""
    if not isinstance(grid, HealpixGrid):
        return [np.arange(grid.size).reshape(grid.shape)]
    lengths = np.repeat(grid.ring_lengths, grid.ring_lengths)
    return [grid.nested_index[lengths == n].reshape(-1, n) for n in np.unique(lengths)]


def _to_waves(
    values: Float[np.ndarray, "*batch cell"], grid: Grid
) -> Complex[np.ndarray, "*batch wave"]:
    groups = [scipy.fft.rfft(values[..., cells]) for cells in _circles(grid)]
    return np.concatenate([group.reshape(*values.shape[:-1], -1) for group in groups], axis=-1)


def _from_waves(
    waves: Complex[np.ndarray, "*batch wave"], grid: Grid
) -> Float[np.ndarray, "*batch cell"]:
    values, start = np.empty((*waves.shape[:-1], grid.size), np.float32), 0
    for cells in _circles(grid):
        circles, length = cells.shape
        end = start + circles * (length // 2 + 1)
        group = waves[..., start:end].reshape(*waves.shape[:-1], circles, -1)
        values[..., cells], start = scipy.fft.irfft(group, length), end
    return values
