"""The two forecasts that any model must beat."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid
from pear_jax.verification.baselines.calendar_means import CalendarMeans
from pear_jax.verification.baselines.climatology import Climatology

PERSISTENCE = "persistence"
CLIMATOLOGY = "climatology"


@dataclass(eq=False)
class Persistence(Predictor):
    """Forecasts that the weather stays as it is."""

    grid: Grid
    fields: Fields
    step: int
    name: str = PERSISTENCE

    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        return repeat(states[:, -1:], steps)


@dataclass(eq=False)
class ClimatologyForecast(Predictor):
    """Forecasts the weather that is usual at that time of year."""

    climatology: Climatology | CalendarMeans
    grid: Grid
    fields: Fields
    step: int
    name: str = CLIMATOLOGY

    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        if isinstance(self.climatology, CalendarMeans):
            self.climatology.advance(int(times.min()))
        for step in range(1, steps + 1):
            normals = [self._normal(time) for time in times + step * self.step]
            yield np.stack(normals)[:, None]

    def _normal(self, time: int) -> Float[np.ndarray, "channel cell"]:
        """A time that is not scored is not worth a read."""
        if isinstance(self.climatology, CalendarMeans) and not self.climatology.serves(time):
            return np.full((self.fields.size, self.grid.size), np.nan, np.float32)
        return self.climatology.at(time)
