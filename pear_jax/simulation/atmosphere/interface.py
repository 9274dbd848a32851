"""What the simulator asks of an atmosphere."""

import abc
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from pear_jax.data.fields import Fields
from pear_jax.grids import Grid


class Atmosphere(abc.ABC):
    """A model of the weather. Its state is any tree of arrays, and holds all that it remembers."""

    name: ClassVar[str]
    """As a store's `source` gives it."""
    spin_up: ClassVar[int]
    """The seconds that it needs to forget its first state."""

    @abc.abstractmethod
    def first_state(self, seed: int, time: int) -> Any:
        """The state to start from at `time`, in seconds since 1970."""

    @abc.abstractmethod
    def integrator(self, seconds: int) -> Callable[[Any], Any]:
        """A compiled function that advances a state by `seconds`."""

    @abc.abstractmethod
    def observe(self, state: Any, grid: Grid, fields: Fields) -> Float[Array, "channel cell"]:
        """The instantaneous `fields` of a state."""

    def statics(self, grid: Grid) -> dict[str, Float[np.ndarray, "cell"]]:
        """The fields without time, under the store's names."""
        return {}

    def trajectory(self, state: Any, step: int) -> Iterator[Any]:
        """Yield `state`, and then the state every `step` seconds."""
        advance = self.integrator(step)
        while True:
            # The next step is under way while the caller works on this one.
            following = advance(jax.block_until_ready(state))
            yield state
            state = following

    def run(
        self, grid: Grid, fields: Fields, step: int, seed: int, spin_up: int
    ) -> Iterator[Float[np.ndarray, "channel cell"]]:
        """Yield the fields every `step` seconds, from `spin_up` seconds after the start."""
        observe = jax.jit(lambda state: self.observe(state, grid, fields))
        states = self.trajectory(self.first_state(seed, -spin_up), step)
        for state in itertools.islice(states, -(-spin_up // step), None):
            yield np.asarray(observe(state))
