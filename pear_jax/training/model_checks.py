"""Checks of a user's own model, loss and settings, made before any slow work."""

from functools import partial

import jax
import jax.numpy as jnp
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.forecasting.stepper import stepper_for
from pear_jax.registry import origin_of
from pear_jax.runs.run import Run
from pear_jax.runs.settings import check_recipe, check_recordable
from pear_jax.runs.weights import shapes_of
from pear_jax.training.losses import channel_losses, losses_of


def check_model(run: Run) -> None:
    """Refuse a config that a run cannot record, or a network or loss of the wrong shapes."""
    check_recipe(run.config)
    _check_losses(run)
    if not run.users_classes:
        run.abstract_model()
        return
    check_recordable(run.config.model)
    model = run.abstract_model()
    if not isinstance(model, nnx.Module):
        raise InputError(
            f"{type(run.config.model).__name__}.build returns a {type(model).__name__}.\n"
            "Return a flax.nnx.Module; flax.nnx.bridge.ToNNX wraps a Linen one."
        )
    if run.config.model.task in ("forecast", "hybrid"):
        jax.eval_shape(lambda: _one_step(run, nnx.clone(model)))


def check_trainable(run: Run) -> None:
    """Refuse state that our step would leave as it started."""
    if run.users_classes and (statistics := shapes_of(run.abstract_model(), nnx.BatchStat)):
        raise InputError(
            f"the model keeps batch statistics ({min(statistics)}), which would make its results "
            "depend on how a batch is spread over devices.\n"
            "Use nnx.LayerNorm or nnx.GroupNorm, or train it in a loop of your own."
        )


def _check_losses(run: Run) -> None:
    """Trace each loss of the user's, which refuses a result of the wrong shape."""
    data, recipe = run.data, run.config.training
    target = jax.ShapeDtypeStruct((2, data.fields.size, data.grid.size), jnp.float32)
    members = jax.ShapeDtypeStruct((2, recipe.members, *target.shape[1:]), jnp.float32)
    for name, loss in losses_of(recipe).items():
        if origin_of(loss):
            jax.eval_shape(partial(channel_losses, name, grid=data.grid), members, target)


def _one_step(run: Run, model: nnx.Module) -> None:
    cells = run.data.grid.size
    history = jnp.zeros((2, run.config.forecast.history, run.data.fields.size, cells))
    forcings, keys = jnp.zeros((2, run.forcings.size, cells)), jax.random.split(jax.random.key(0))
    stepper_for(run)(model, history, forcings, keys, training=True)
