"""Optimisers, and the stages and learning rates over the course of a run."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import optax

from pear_jax.runs.config import Stage, Training
from pear_jax.runs.weights import Weights

_ADAM_UPDATE_RMS = 0.2
_SMALLEST_MUON_SIDE = 8


@dataclass(frozen=True)
class Phase:
    """A stage with its inherited settings filled in, and the steps that it covers."""

    index: int
    stage: Stage
    steps: range


def phases(training: Training, total: int) -> list[Phase]:
    shares = np.cumsum([0, *(stage.share for stage in training.stages)])
    edges = np.round(total * shares / shares[-1]).astype(int).tolist()
    result = []
    for index, stage in enumerate(training.stages):
        rate = training.learning_rate if stage.learning_rate is None else stage.learning_rate
        filled = dataclasses.replace(stage, learning_rate=rate, loss=stage.loss or training.loss)
        result.append(Phase(index, filled, range(edges[index], edges[index + 1])))
    return [phase for phase in result if phase.steps]


def learning_rate(training: Training, phase: Phase, step: int) -> float:
    """Worked out on the host, so that one compiled step serves any length of run."""
    done, length = step - phase.steps.start, len(phase.steps)
    peak, warmup = phase.stage.learning_rate or 0.0, min(training.warmup_steps, length // 4)
    if done < warmup:
        return peak * (done + 1) / warmup
    if training.schedule == "constant":
        return peak
    return peak * (1 + math.cos(math.pi * (done - warmup) / (length - warmup))) / 2


def unit_rate_optimiser(training: Training) -> optax.GradientTransformation:
    """Updates for a learning rate of 1, which the step then scales."""
    decay = training.weight_decay
    if training.optimiser == "adamw":
        optimiser = optax.adamw(1.0, b2=training.beta2, weight_decay=decay)
    else:
        # Updates are scaled to AdamW's size, so that both take the same learning rates.
        optimiser = optax.contrib.muon(
            1.0,
            weight_decay=decay,
            adam_b2=training.beta2,
            consistent_rms=_ADAM_UPDATE_RMS,
            muon_weight_dimension_numbers=_matrices,
        )
    if training.clip_norm:
        return optax.chain(optax.clip_by_global_norm(training.clip_norm), optimiser)
    return optimiser


def _matrices(weights: Weights) -> Weights:
    """Muon takes the kernels, read as (all inputs, outputs). AdamW takes the rest."""

    def axes(name: str, shape: tuple[int, ...]) -> optax.contrib.MuonDimensionNumbers | None:
        if not name.endswith("kernel") or len(shape) < 2:
            return None
        if min(math.prod(shape[:-1]), shape[-1]) < _SMALLEST_MUON_SIDE:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(len(shape) - 1)), len(shape) - 1)

    return {name: axes(name, getattr(weight, "shape", ())) for name, weight in weights.items()}
