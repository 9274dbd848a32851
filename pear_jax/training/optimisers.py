"""Optimisers, and the stages and learning rates over the course of a run."""

import abc
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import ScalarLike

from pear_jax.registry import Registry, origin_of
from pear_jax.runs.config import Stage, Training
from pear_jax.training.muon import muon

OPTIMISERS: Registry["Optimiser"] = Registry("optimiser", "pear_jax.optimisers")


@dataclass(frozen=True)
class Phase:
    """A stage with its inherited settings filled in, and the steps that it covers."""

    index: int
    stage: Stage
    steps: range


def phases(training: Training, total: int) -> list[Phase]:
    """Divide `total` steps among the stages by their shares, and drop those that get none."""
    shares = np.cumsum([0, *(stage.share for stage in training.stages)])
    edges = np.round(total * shares / shares[-1]).astype(int).tolist()
    result = []
    for index, stage in enumerate(training.stages):
        rate = training.learning_rate if stage.learning_rate is None else stage.learning_rate
        filled = dataclasses.replace(stage, learning_rate=rate, loss=stage.loss or training.loss)
        result.append(Phase(index, filled, range(edges[index], edges[index + 1])))
    return [phase for phase in result if phase.steps]


def learning_rate(training: Training, phase: Phase, step: int) -> float:
    """The rate at `step`: a linear warm-up, then constant or half a cosine.

    It is worked out on the host, so that one compiled step serves any length of run.
    """
    done, length = step - phase.steps.start, len(phase.steps)
    peak, warmup = phase.stage.learning_rate or 0.0, min(training.warmup_steps, length // 4)
    if done < warmup:
        return peak * (done + 1) / warmup
    if training.schedule == "constant":
        return peak
    return peak * (1 + math.cos(math.pi * (done - warmup) / (length - warmup))) / 2


class Optimiser(abc.ABC):
    """An Optax optimiser. Subclass as `class Mine(Optimiser, name="mine")`.

    Set `training.optimiser=mine`. The schedule and `clip_norm` apply to it as to ours.
    """

    def __init_subclass__(cls, name: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        OPTIMISERS.add(cls, name)

    @abc.abstractmethod
    def build(self, learning_rate: ScalarLike, training: Training) -> optax.GradientTransformation:
        """Make the optimiser for one step's rate. It sees the weights as a dict by `path/name`."""


class _AdamW(Optimiser, name="adamw"):
    def build(self, learning_rate: ScalarLike, training: Training) -> optax.GradientTransformation:
        return optax.adamw(learning_rate, b2=training.beta2, weight_decay=training.weight_decay)


class _Muon(Optimiser, name="muon"):
    def build(self, learning_rate: ScalarLike, training: Training) -> optax.GradientTransformation:
        return muon(learning_rate, training.weight_decay, training.beta2)


def optimiser_at(training: Training, rate: ScalarLike) -> optax.GradientTransformationExtraArgs:
    """The recipe's optimiser, with its clipping, at a learning rate that may be traced."""
    optimiser = OPTIMISERS[training.optimiser]().build(rate, training)
    if origin_of(OPTIMISERS[training.optimiser]):
        optimiser = _with_keys_as_integers(optax.with_extra_args_support(optimiser))
    if training.clip_norm:
        return optax.chain(optax.clip_by_global_norm(training.clip_norm), optimiser)
    return optax.with_extra_args_support(optimiser)


def unit_rate_optimiser(training: Training) -> optax.GradientTransformation:
    """The optimiser at a learning rate of 1, which serves to make its first state."""
    return optimiser_at(training, 1.0)


def _with_keys_as_integers(
    optimiser: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """Keep any random keys in an optimiser's state as integers, which a checkpoint can hold."""

    def is_key(x: Any) -> bool:
        return jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)

    def stored(state: Any) -> Any:
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)

    def restored(x: Any, like: Any) -> Any:
        return jax.random.wrap_key_data(x, impl=jax.random.key_impl(like)) if is_key(like) else x

    def update(gradients: Any, state: Any, params: Any = None, **others: Any) -> tuple[Any, Any]:
        state = jax.tree.map(restored, state, optimiser.init(params))
        updates, state = optimiser.update(gradients, state, params, **others)
        return updates, stored(state)

    return optax.GradientTransformationExtraArgs(lambda p: stored(optimiser.init(p)), update)
