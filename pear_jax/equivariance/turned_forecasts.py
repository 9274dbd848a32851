"""How far one run's forecast is from commuting with turns about the polar axis."""

import copy
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pear_jax.forecasting.stepper import appended, folded
from pear_jax.forecasting.trained import TrainedPredictor
from pear_jax.grids.rotation import Interpolation, rotate

Turns = Float[np.ndarray, "turn 2"]
"""Two angles in degrees, applied one after the other."""

_VALUES_PER_CHUNK = 2**22
_MOST_TURNS_PER_CHUNK = 4


class TurnedForecasts:
    """Compares turning and then forecasting with forecasting and then turning."""

    def __init__(
        self,
        predictor: TrainedPredictor,
        steps: int,
        interpolation: Interpolation,
        chunk: int | None,
    ) -> None:
        self.predictor, self.steps, self.interpolation = predictor, steps, interpolation
        fitting = _VALUES_PER_CHUNK // (predictor.run.signature.channels_in * predictor.grid.size)
        self.chunk = chunk or min(max(fitting, 1), _MOST_TURNS_PER_CHUNK)
        self._compare = jax.jit(jax.vmap(self._one_turn, in_axes=(None, None, None, None, 0)))

    def errors(
        self, states: Float[np.ndarray, "history channel cell"], time: int, turns: Turns
    ) -> Iterator[Float[np.ndarray, "channel"]]:
        """Yield, for each turn, the root mean square difference in the network's units."""
        run, step = self.predictor.run, self.predictor.step
        history = run.statistics.normalise(states)
        inputs = jax.device_put((history, run.forcings(time + step * np.arange(self.steps))))
        model, still = self.predictor.model, np.zeros((self.chunk, 2), np.float32)
        # The unturned forecast comes from the same program, so rounding cannot set it apart.
        plain = self._compare(model, *inputs, history[-1], still)[0][0]
        for first in range(0, len(turns), self.chunk):
            part = turns[first : first + self.chunk].astype(np.float32)
            _, errors = self._compare(model, *inputs, plain, np.resize(part, still.shape))
            yield from np.asarray(errors)[: len(part)]

    # The rounding of an accelerator's default products would pass for a broken symmetry.
    @jax.default_matmul_precision("highest")
    def _one_turn(
        self,
        model: Any,
        history: Float[Array, "history channel cell"],
        forcings: Float[Array, "step forcing cell"],
        plain: Float[Array, "channel cell"],
        angles: Float[Array, "2"],
    ) -> tuple[Float[Array, "channel cell"], Float[Array, "channel"]]:
        grid, keys = self.predictor.grid, jax.random.split(jax.random.key(0), 1)

        def turn(x: Array) -> Array:
            for degrees in angles if x.size else ():
                x = rotate(x, degrees, grid, self.interpolation)
            return x

        # Noise is an input like any other, and turns with the rest.
        stepper, draw = copy.copy(self.predictor.stepper), self.predictor.stepper.noise
        stepper.noise = lambda keys: turn(draw(keys))  # type: ignore[method-assign]

        def advance(history: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            forcing, index = step
            state = stepper(model, history, turn(forcing)[None], folded(keys, index))
            return appended(history, state), None

        final, _ = jax.lax.scan(advance, turn(history)[None], (forcings, jnp.arange(self.steps)))
        squares = (final[0, -1] - turn(plain)) ** 2
        return final[0, -1], jnp.sqrt((squares * grid.area_weights).mean(axis=-1))
