"""The one interface through which models and baselines forecast."""

import abc
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.grids import Grid


class Predictor(abc.ABC):
    """Steps states in physical units forward in time."""

    name: str
    grid: Grid
    fields: Fields
    step: int
    """Seconds from one state to the next."""
    history: int = 1
    """How many states, `step` apart, a forecast starts from."""
    stochastic: bool = False
    """Whether ensemble members differ."""
    paired: bool = False
    """Whether members 0 and 1, 2 and 3 and so on depend on each other, which scores allow for."""

    def baselines(self) -> list["Predictor"]:
        """Further predictors to score beside this one, such as a hybrid's core alone."""
        return []

    def identity(self) -> list[object]:
        """What must be equal on hosts that split this predictor's forecasts."""
        return [self.grid, self.fields, self.step, self.history, self.stochastic, self.paired]

    @abc.abstractmethod
    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        """Yield the state after each step, holding only the latest in memory.

        `states` runs from oldest to newest, and `times` belongs to the newest.
        """
