"""Everything that decides what a run learns, as frozen dataclasses."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from pear_jax.data.forcings import ForcingName
from pear_jax.data.statistics import Scaling
from pear_jax.data.times import parse_duration
from pear_jax.errors import InputError
from pear_jax.models.interface import ModelConfig

LossName = Literal["l1", "l2", "rmse", "crps", "amse", "amae", "hse", "log_rmse"]
"""The names of the built-in losses."""
Augmentation = Literal["quarter_turns", "mirror", "rotations"]


def _require_at_least(section: str, settings: object, **minima: float) -> None:
    for name, minimum in minima.items():
        value = getattr(settings, name)
        if value is not None and not minimum <= value < math.inf:
            raise InputError(f"{section}.{name} is {value}.\nUse {minimum} or more.")


def _require_name(key: str, value: object, base: str) -> None:
    if not isinstance(value, str):
        raise InputError(
            f"{key} is a {type(value).__name__}, and a run records only names.\n"
            f'Define `class Mine({base}, name="mine")`, and give "mine".'
        )


@dataclass(frozen=True)
class Forecast:
    """What a forecast network sees and what it predicts."""

    step: str | None = None
    """The time from input to output, such as `24h`; None takes the store's spacing."""
    history: int = 1
    """Input times. Earlier ones enter as scaled differences from their successors."""
    increment: bool = False
    """Predict the change, in units of its standard deviation, and not the state."""
    forcings: tuple[ForcingName, ...] = ()
    noise: int = 0
    """Smooth random input fields, which make ensemble members differ."""
    paired: bool = False
    """Give every second member the opposite of the noise of the one before, as in Monte Carlo's
    antithetic sampling. Their noise then cancels in the mean, until it has grown nonlinear."""
    inflation: float = 1.0
    """A factor on the noise in forecasts, whose errors exceed those seen in training."""

    def __post_init__(self) -> None:
        _require_at_least("forecast", self, history=1, noise=0, inflation=0)
        if self.step is not None:
            parse_duration(self.step)


@dataclass(frozen=True)
class Stage:
    """A part of training that starts from the weights of the last. None inherits the setting."""

    share: float = 1.0
    """Its length, relative to the other stages."""
    rollout: int = 1
    learning_rate: float | None = None
    loss: str | None = None

    def __post_init__(self) -> None:
        _require_at_least("training.stages", self, share=0, rollout=1, learning_rate=0)
        _require_name("a stage's loss", self.loss or "", "Loss")


@dataclass(frozen=True)
class Training:
    """How a model is trained: its loss, optimiser and schedule. The defaults are PEAR's."""

    steps: int | None = None
    """Optimiser steps in all; None derives them from `epochs`."""
    epochs: float = 200
    batch_size: int = 1
    """Samples per step, over all devices."""
    seed: int = 0
    optimiser: str = "adamw"
    """`adamw`, `muon`, or the name of an `Optimiser` of your own."""
    learning_rate: float = 5e-4
    weight_decay: float = 3e-6
    beta2: float = 0.999
    schedule: Literal["constant", "cosine"] = "constant"
    warmup_steps: int = 0
    """Per stage, and at most a quarter of it."""
    clip_norm: float | None = None
    average: float | None = None
    """The decay of a moving average of the weights, which then makes the forecasts."""
    loss: str = "l1"
    """A `LossName`, or the name of a `Loss` of your own."""
    surface_weight: float | None = 0.25
    """The surface's mean error counts this much beside the upper air's; None weighs all alike."""
    area_weighted: bool = True
    level_weighted: bool = False
    """Weigh levels by their pressure."""
    members: int = 2
    """Ensemble members per sample under the `crps` loss."""
    augment: tuple[Augmentation, ...] = ()
    precision: Literal["float32", "bfloat16"] = "float32"
    init_from: str | None = None
    """A run whose weights to start from."""
    stages: tuple[Stage, ...] = (Stage(),)
    variable_weights: Mapping[str, float] = field(default_factory=dict, hash=False)
    """Factors on the loss of some variables, by any of their names."""
    reversal: float = 0.0
    """The share of one-step examples that run backwards in time, with east and west swapped."""
    minutes: float = 15
    """On two cores; it sets the steps where `from_store` chooses them."""

    def __post_init__(self) -> None:
        _require_at_least(
            "training", self, steps=1, epochs=0, batch_size=1, seed=0, learning_rate=0,
            weight_decay=0, warmup_steps=0, clip_norm=0, surface_weight=0, members=2, minutes=0,
        )  # fmt: skip
        _require_name("training.loss", self.loss, "Loss")
        _require_name("training.optimiser", self.optimiser, "Optimiser")
        for name, decay in (("average", self.average), ("beta2", self.beta2)):
            if decay is not None and not 0 <= decay < 1:
                raise InputError(f"training.{name} is {decay}.\nUse a decay below 1, like 0.99.")
        for name, weight in self.variable_weights.items():
            if not 0 <= weight < math.inf:
                raise InputError(f"training.variable_weights.{name} is {weight}.\nUse 0 or more.")
        if not any(stage.share for stage in self.stages):
            raise InputError("training.stages is empty.\nGive at least one stage a share.")
        if not 0 <= self.reversal < 1:
            raise InputError(f"training.reversal is {self.reversal}.\nUse a share below 1.")

    @property
    def forecasts_per_step(self) -> float:
        """The forecast steps in an optimiser step, over its batch and the stages' rollouts."""
        rollout = sum(stage.share * stage.rollout for stage in self.stages)
        return self.batch_size * rollout / sum(stage.share for stage in self.stages)


@dataclass(frozen=True)
class Execution:
    """How a run is carried out. None of it changes what is learned, so all may change on resume."""

    devices: int | None = None
    """Devices in all; None uses every one that the batch and the model can fill."""
    devices_per_sample: int | None = None
    """Devices that share one sample's cells; None splits only where the batch is too small."""
    accumulate: int = 1
    """Parts in which each device works through its share of the batch."""
    rematerialise: bool = False
    shard_optimiser: bool = False
    validate_every: int | None = None
    """Steps between validations; None gives ten in all, at most 5,000 steps apart."""
    checkpoint_every: int | None = None
    """Steps between further checkpoints; each validation writes one too."""
    valid_samples: int = 64
    loader_threads: int | None = None
    """Batches read at once; None gives 2 on a disk, and 4 to 16 in a bucket, by their size."""
    core_cache_gigabytes: float = 20.0
    """A hybrid caches its core's changes if they fit in this; else the core runs in the step."""
    deterministic: bool = False
    """Have XLA give the same bits each time on a GPU, as exact resuming needs. It may be slower."""
    profile_steps: int = 0
    """Steps of which to write a JAX profiler trace, soon after starting or resuming."""

    def __post_init__(self) -> None:
        _require_at_least(
            "execution", self, devices=1, devices_per_sample=1, accumulate=1, validate_every=1,
            checkpoint_every=1, valid_samples=0, loader_threads=1, core_cache_gigabytes=0,
            profile_steps=0,
        )  # fmt: skip


@dataclass(frozen=True)
class Config:
    """A model, what it sees, how it is trained, and on which devices."""

    model: ModelConfig
    forecast: Forecast = Forecast()
    training: Training = Training()
    execution: Execution = Execution()
    variables: tuple[str, ...] | None = None
    """The variables to learn; None takes all that the store has."""
    levels: tuple[float, ...] | None = None
    scaling: Scaling = "standard"
    grid: str = "H64"
    """The grid to simulate or plan on when no store is given; a store brings its own."""
    description: str = ""
    from_store: tuple[str, ...] = ()
    """Keys whose values are chosen for the store. A key that is set by name leaves this list."""

    def __post_init__(self) -> None:
        kinds = {
            "model": ModelConfig,
            "forecast": Forecast,
            "training": Training,
            "execution": Execution,
        }
        for name, kind in kinds.items():
            given = getattr(self, name)
            if isinstance(given, type) and issubclass(given, kind):
                raise InputError(f"`{name}` is a class.\nCall it: {name}={given.__name__}().")
            if not isinstance(given, kind):
                raise InputError(
                    f"`{name}` is a {type(given).__name__}, and not a {kind.__name__}.\n"
                    "Write Config(model=MyConfig(), training=Training(...)), where `MyConfig` is "
                    "a `ModelConfig` that builds the network."
                )
