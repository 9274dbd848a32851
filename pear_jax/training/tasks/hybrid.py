"""Learning to correct a dynamical core, which no gradient enters."""

import dataclasses
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from flax import nnx
from jaxtyping import Int

from pear_jax.data.loader import Arrays, Indices, Randoms, Samples
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.forecasting.hybrid import OROGRAPHY, HybridStepper
from pear_jax.forecasting.stepper import History, Keys, State
from pear_jax.runs.config import Stage
from pear_jax.runs.hosts import decided_by_first_host
from pear_jax.runs.run import Run
from pear_jax.storage import Location, remove
from pear_jax.training.core_cache import CoreCache
from pear_jax.training.optimisers import phases
from pear_jax.training.tasks.forecast import ForecastTask
from pear_jax.training.tasks.interface import Batch

CACHE_FOLDER = "core_changes"
CACHE = "core_changes.zarr"
"""The cache as a store, which older runs hold. It is read, and never written."""

_log = logging.getLogger(__name__)


class HybridTask(ForecastTask):
    """Trains the corrector of a dynamical core.

    One-step examples start from the truth, so the core's change can be cached in the run.
    """

    stepper: HybridStepper

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        if run.config.training.augment or run.config.training.reversal:
            raise InputError(
                "a core's mountains and physics do not move with an augmented state.\n"
                "Set training.augment=[] and training.reversal=0 for a hybrid."
            )

    def samples(self, store: Store, period: Period, stage: Stage, training: bool) -> Samples:
        samples = super().samples(store, period, stage, training)
        if not training:
            return samples
        if not store.simulated and OROGRAPHY not in store.statics:
            _log.warning(
                "%s has no orography, so the core's ground is at sea level. Ingest %s with it.",
                store.path,
                OROGRAPHY,
            )
        if stage.rollout > 1 or self._one_step_draws() <= len(samples):
            return samples
        if not (changes := self._cached_changes(store, samples.times)):
            return samples

        def load(indices: Indices, randoms: Randoms) -> Arrays:
            return samples.load(indices, randoms) | {"core_change": changes(indices)[:, None]}

        return dataclasses.replace(samples, load=load)

    def predict(
        self, model: nnx.Module, history: History, inputs: Batch, keys: Keys, training: bool
    ) -> State:
        forcings, cached = inputs["forcings"], inputs.get("core_change")
        return self.stepper(model, history, forcings, keys, training=training, core_change=cached)

    def explain_failure(self, store: Store, times: Int[np.ndarray, "batch"], stage: Stage) -> None:
        core = self.stepper.core
        states = store.read(np.searchsorted(store.times, times), core.fields)
        for _ in core.rollout(states[:, None], times, stage.rollout):
            pass

    def _one_step_draws(self) -> int:
        """How many one-step examples training draws. A cache pays only if some recur."""
        recipe = self.run.config.training
        spans = (p.steps for p in phases(recipe, recipe.steps or 0) if p.stage.rollout == 1)
        return recipe.batch_size * sum(map(len, spans))

    def _cached_changes(
        self, store: Store, times: Int[np.ndarray, "sample"]
    ) -> Callable[[Indices], np.ndarray] | None:
        """A reader of the examples' changes, or None if they are too large to keep."""
        core, identity = self.stepper.core, self._cache_identity(times)
        if decided_by_first_host(lambda: self._has_cache_store(identity)):
            stored = Store.open(self.run.path / CACHE)
            return lambda indices: stored.read(indices, core.fields)
        gigabytes = 4 * times.size * core.fields.size * core.core.grid.size / 1e9
        if gigabytes > (budget := self.run.config.execution.core_cache_gigabytes):
            _log.info(
                "The core runs in each step: its changes would take %.3g GB, and "
                "core_cache_gigabytes is %g.",
                gigabytes,
                budget,
            )
            return None
        cache = CoreCache(self.run.path / CACHE_FOLDER / identity[:16])
        cache.fill(core, store, times)
        return lambda indices: cache.read(times[indices])

    def _has_cache_store(self, identity: str) -> bool:
        path = self.run.path / CACHE
        # A run that stopped before its first checkpoint may start again with other settings.
        with suppress(InputError):
            if Store.open(path).attrs.get("made_from") == identity:
                return True
        # Such a store is now outdated, or is the hidden half of one.
        entries: list[Location] = list(self.run.path.iterdir()) if self.run.path.exists() else []
        for entry in entries:
            if entry.name == CACHE or entry.name.startswith(f".{CACHE}."):
                remove(entry)
        return False

    def _cache_identity(self, times: Int[np.ndarray, "sample"]) -> str:
        run = self.run
        settings = (self.stepper.core.config, run.data.fields, run.data.step, run.data.fingerprint)
        content = repr(settings).encode() + times.tobytes() + run.statics.tobytes()
        return hashlib.sha256(content).hexdigest()
