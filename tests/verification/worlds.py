"""Tiny stores and predictors whose scores are known."""

from dataclasses import dataclass

import numpy as np

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import GREGORIAN, HOUR, parse_time
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid, HealpixGrid

STEP = 6 * HOUR
GRID = HealpixGrid(2)
FIELDS = Fields(("2m_temperature",), ("temperature",), (850, 500))
TRAIN, VALID = "2001-01-01/2001-01-05", "2001-01-06/2001-01-15"


def times_from(start, count, step=STEP, calendar=GREGORIAN):
    return parse_time(start, calendar) + step * np.arange(count)


def make_store(path, times, states, grid=GRID, fields=FIELDS, calendar=GREGORIAN, **options):
    with write_store(path, grid, fields, calendar=calendar, **options) as writer:
        writer.append(times, np.asarray(states, np.float32))
    return Store.open(path)


def red_noise(count, grid=GRID, fields=FIELDS, seed=0):
    """States that keep 0.8 of their anomaly from one time to the next, with unit variance."""
    states = np.random.default_rng(seed).normal(size=(count, fields.size, grid.size))
    for index in range(1, count):
        states[index] = 0.8 * states[index - 1] + 0.6 * states[index]
    return (280 + states).astype(np.float32)


@dataclass(eq=False)
class Damped(Predictor):
    """The best forecast of `red_noise`, and with `noise=0.6` its calibrated ensemble."""

    name: str = "damped"
    grid: Grid = GRID
    fields: Fields = FIELDS
    step: int = STEP
    history: int = 1
    noise: float = 0
    offset: float = 0

    @property
    def stochastic(self):
        return self.noise > 0

    def rollout(self, states, times, steps, *, members=1, seed=0):
        state = np.repeat(states[:, -1:], members, axis=1)
        generators = [np.random.default_rng([seed, time]) for time in times]
        for _ in range(steps):
            noise = np.stack([each.normal(size=state.shape[1:]) for each in generators])
            state = 280 + 0.8 * (state - 280) + self.noise * noise + self.offset
            yield state.astype(np.float32)


@dataclass(eq=False)
class Fragile(Damped):
    """From `times[index]`, blows up after `limits[index]` steps, as a dynamical core may."""

    limits: dict[int, int] | None = None
    times: np.ndarray | None = None

    def rollout(self, states, times, steps, **options):
        for step, state in enumerate(super().rollout(states, times, steps, **options)):
            for index, limit in self.limits.items():
                if step == limit and self.times[index] in times:
                    raise FloatingPointError(f"start {index} blew up")
            yield state
