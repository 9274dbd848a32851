"""One step of a forecast in normalised units, the same in training and in use."""

import pkgutil
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Key

from pear_jax.errors import InputError
from pear_jax.forecasting.noise import smooth_noise
from pear_jax.forecasting.predictor import Predictor
from pear_jax.models.channels import split_channels, stack_channels
from pear_jax.models.interface import Surface, Upper
from pear_jax.runs.run import Run
from pear_jax.runs.weights import has_random_streams, in_mode, reseeded
from pear_jax.shapes import check_shape

State = Float[Array, "batch channel cell"]
History = Float[Array, "batch time channel cell"]
"""From oldest to newest."""
Forcing = Float[Array, "batch forcing cell"]
"""At the newest time of the history."""
Keys = Key[Array, "batch"]
NoiseScale = Float[Array, "batch"] | None

_STEPPERS = {"forecast": "stepper:Stepper", "hybrid": "hybrid:HybridStepper"}


class Stepper:
    """Turns states into a network's inputs, and its output into the next state."""

    def __init__(self, run: Run) -> None:
        self.run, self.signature = run, run.signature
        self.increment_scale = run.statistics.increment_scale[:, None]

    def __call__(
        self,
        model: nnx.Module,
        history: History,
        forcings: Forcing,
        keys: Keys | None = None,
        *,
        training: bool = False,
        noise_scale: NoiseScale = None,
    ) -> State:
        """The state one step after `history`. `keys` are needed where the run draws noise.

        With `training`, the inputs take the recipe's precision, dropout and stochastic depth are
        on, and batch statistics are updated, whichever mode the model was left in. `noise_scale`
        multiplies each sample's noise.
        """
        self._check_arguments(history, forcings, keys)
        output = self.network(
            model, history, forcings, keys, training=training, **scaling(noise_scale)
        )
        if self.run.config.forecast.increment:
            return history[:, -1] + output * self.increment_scale
        return output

    def baselines(self) -> list[Predictor]:
        """Predictors that this kind of model should be scored beside."""
        return []

    def explain_failure(self, history: np.ndarray, times: np.ndarray) -> None:
        """Raise an error that says why a step from `history` was not finite, if that is known."""

    def noise(self, keys: Keys) -> Float[Array, "batch noise cell"]:
        """The smooth random input fields, drawn from each sample's key."""
        draw = jax.vmap(smooth_noise, in_axes=(0, None, None))
        return draw(keys, self.run.data.grid, self.run.config.forecast.noise)

    def network(
        self,
        model: nnx.Module,
        history: History,
        forcings: Forcing,
        keys: Keys | None,
        *,
        extra: Sequence[State] = (),
        training: bool = False,
        noise_scale: NoiseScale = None,
    ) -> State:
        """The network's own output, in float32.

        Its input variables are the newest state, the changes that led to it from newest to oldest,
        the `extra` states, and then, at the surface, forcings and noise.
        """
        config, fields = self.run.config, self.run.data.fields
        takes_key = training and config.model.random_in_training
        if keys is None and (takes_key or config.forecast.noise):
            raise InputError(
                f"{self.run.path} draws random numbers.\nPass `keys`, one for each sample."
            )
        changes = jnp.diff(history, axis=1)[:, ::-1] / self.increment_scale
        states = [history[:, -1], *jnp.unstack(changes, axis=1), *extra]
        halves = [split_channels(x, len(fields.surface), len(fields.levels)) for x in states]
        surfaces = [*(surface for surface, _ in halves), forcings]
        if keys is not None and config.forecast.noise:
            noise = self.noise(keys)
            surfaces.append(noise if noise_scale is None else noise * noise_scale[:, None, None])

        dtype = config.training.precision if training else "float32"
        inputs = _joined(surfaces, dtype), _joined([upper for _, upper in halves], dtype)
        if self.run.users_classes and isinstance(model, nnx.Module):
            model = in_mode(model, training)
        if keys is None or not (takes_key or has_random_streams(model)):
            outputs = model(*inputs)
        elif training and nnx.state(model, nnx.BatchStat):  # These need the whole batch.
            outputs = model(*inputs, keys[0]) if takes_key else model(*inputs)
        else:
            outputs = _sample_by_sample(model, *inputs, keys, takes_key)
        self.signature.check_outputs(outputs, batch=len(history))
        return stack_channels(*outputs).astype(jnp.float32)

    def _check_arguments(self, history: History, forcings: Forcing, keys: Keys | None) -> None:
        times, channels = self.run.config.forecast.history, self.run.data.fields.size
        check_shape("history", history, "batch time channel cell", time=times, channel=channels)
        batch, count = len(history), self.run.forcings.size
        if forcings is not None or count:
            check_shape("forcings", forcings, "batch forcing cell", batch=batch, forcing=count)
        if keys is not None and np.shape(keys)[:1] != (batch,):
            raise InputError(
                f"`keys` has shape {np.shape(keys)}, but must have one for each sample.\n"
                f"Pass jax.random.split(key, {batch})."
            )


def _sample_by_sample(
    model: nnx.Module, surface: Surface, upper: Upper, keys: Keys, takes_key: bool
) -> tuple[Surface, Upper]:
    """Call the model on each sample with its own key, so a batch may be spread in any way."""

    def alone(surface: Surface, upper: Upper, key: Key[Array, ""]) -> tuple[Surface, Upper]:
        network = reseeded(model, key) if has_random_streams(model) else model
        return network(surface, upper, key) if takes_key else network(surface, upper)

    surface, upper = jax.tree.map(lambda x: x[:, None], (surface, upper))
    return jax.tree.map(lambda x: x[:, 0], jax.vmap(alone)(surface, upper, keys))


def _joined(parts: Sequence[Array | None], dtype: str) -> Array | None:
    present = [part for part in parts if part is not None and part.size]
    return jnp.concatenate(present, axis=1).astype(dtype) if present else None


def scaling(noise_scale: NoiseScale) -> dict[str, Any]:
    """`noise_scale` as a keyword, or none at all: a user's stepper need not know it."""
    return {} if noise_scale is None else {"noise_scale": noise_scale}


def appended(history: History, state: State) -> History:
    """The history one step on."""
    return jnp.concatenate([history[:, 1:], state[:, None]], axis=1)


def folded(keys: Keys, number: int | Array) -> Keys:
    """Each of `keys` with `number` folded in, such as the step of a rollout."""
    return jax.vmap(jax.random.fold_in, in_axes=(0, None))(keys, number)


def stepper_for(run: Run) -> Stepper:
    """The function from normalised states to the next, with which `run` trains and forecasts."""
    task = run.config.model.task
    if task not in _STEPPERS:
        raise InputError(
            f"{run.path} holds a model for {task}, which does not forecast.\n"
            "Use it with `pear compress` or `pear generate`."
        )
    return pkgutil.resolve_name(f"pear_jax.forecasting.{_STEPPERS[task]}")(run)
