"""Learning to denoise windows of an autoencoder's codes."""

import math
import shutil
import tempfile
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Key

from pear_jax.compression.codec import Codec, autoencoder_config
from pear_jax.compression.generation import AUTOENCODER_FOLDER, calendar_phases
from pear_jax.data.loader import Arrays, Samples, one_by_one
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.layers.multiscale import cells_at
from pear_jax.models.field_space import schedule
from pear_jax.models.field_space.autoencoder import Zooms
from pear_jax.models.field_space.denoiser import Denoiser, DiffusionConfig
from pear_jax.progress import track
from pear_jax.runs.config import Stage
from pear_jax.runs.hosts import check_hosts, decided_by_first_host
from pear_jax.runs.run import Run, is_run
from pear_jax.storage import lies_in, local_copy, locate, staged_output
from pear_jax.training.losses import channel_weights
from pear_jax.training.tasks.autoencoder import refuse_forecast_settings
from pear_jax.training.tasks.interface import Batch, Task

_CONTINUED_SHARE = 0.75
"""Of examples whose first times are clean, as in all but the first window of a long sample."""
_SCALING_TIMES = 1024


class DiffusionTask(Task):
    """Trains a denoiser.

    An example holds a window's `codes` and the calendar's `phases` at its times.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        refuse_forecast_settings(run)
        recipe = run.config.training
        if recipe.augment or any((stage.loss or recipe.loss) != "l2" for stage in recipe.stages):
            raise InputError(
                "diffusion learns stored codes by squared error.\n"
                "Set training.augment=[] and training.loss=l2."
            )
        self.config = cast(DiffusionConfig, run.config.model)
        self._source = self._checked_autoencoder()
        self._codes: dict[Period, np.ndarray] = {}

    def sequence_length(self, stage: Stage) -> int:
        return self.config.window

    def check_parent(self, parent: Run) -> None:
        theirs = Run.open(parent.path / AUTOENCODER_FOLDER)
        before, now = (run.checkpoints.read_weights("latest") for run in (theirs, self._source))
        if before.keys() != now.keys() or not all(np.array_equal(before[n], now[n]) for n in now):
            raise InputError(
                f"{parent.path} learned other codes than those of {self._source.path}.\n"
                f"Pass --set model.autoencoder={theirs.path}, or drop training.init_from."
            )

    def initial_model(self, rngs: nnx.Rngs) -> nnx.Module:
        decided_by_first_host(self._copy_autoencoder)
        model, data = cast(Denoiser, super().initial_model(rngs)), self.run.data
        codes = self._encoded(Store.open(str(data.store)), data.train)
        stride = math.ceil(len(codes) / _SCALING_TIMES)
        model.fit_scaling(codes[::stride].swapaxes(0, 1))
        return model

    def samples(self, store: Store, period: Period, stage: Stage, training: bool) -> Samples:
        sequences, dropped = self.sequences(store, period, stage)
        codes, first = self._encoded(store, period), np.searchsorted(store.times, period.start)

        def load(index: int, random: np.random.Generator) -> Arrays:
            window = sequences[index]
            phases = calendar_phases(store.times[window], store.calendar, self.config)
            return {"codes": codes[window - first].swapaxes(0, 1), "phases": phases}

        return Samples(store.times[sequences[:, 0]], one_by_one(load), dropped)

    def example(self, store: Store, stage: Stage) -> Arrays:
        config, data = self.config, self.run.data
        numbers = sum(map(cells_at, Zooms.of(data.grid, config.ratio).stored(config.base_level)))
        return {
            "codes": np.zeros((data.fields.size, config.window, numbers), np.float32),
            "phases": calendar_phases(np.zeros(config.window, int), data.calendar, config),
        }

    def loss(
        self,
        model: nnx.Module,
        batch: Batch,
        keys: Key[Array, "batch"],
        stage: Stage,
        training: bool,
    ) -> Float[Array, "batch"]:
        model = cast(Denoiser, model)
        clean = model.standardise(batch["codes"])

        def draw(key: Array) -> tuple[Array, Array, Array]:
            for_step, for_context, for_noise = jax.random.split(key, 3)
            return (
                jax.random.randint(for_step, (), 1, schedule.STEPS + 1),
                jax.random.bernoulli(for_context, _CONTINUED_SHARE).astype(jnp.int32),
                jax.random.normal(for_noise, clean.shape[1:]),
            )

        step, continued, noise = jax.vmap(draw)(keys)
        unknown = ~model.clean_times(continued)
        x, velocity = schedule.noised(clean, noise, (step[:, None] * unknown)[:, None, :, None])
        errors = jnp.square(model(x, step, batch["phases"], continued) - velocity).mean(axis=-1)
        weights = channel_weights(self.run.data.fields, self.run.config.training)
        return (errors.mean(axis=-1, where=unknown[:, None]) * weights).sum(axis=-1)

    def _checked_autoencoder(self) -> Run:
        """The named run, or this run's copy of it if the original has gone."""
        config, data, copy = self.config, self.run.data, self.run.path / AUTOENCODER_FOLDER
        if config.autoencoder is None:
            raise InputError(
                "diffusion learns an autoencoder's codes, and none is named.\n"
                "Train field_space_small, then pass --set model.autoencoder=RUN."
            )
        path = locate(config.autoencoder)
        if is_run(self.run.path) and lies_in(path, self.run.path):
            raise InputError(f"{self.run.path} holds the autoencoder.\nChoose another --out.")
        source = Run.open(copy if is_run(copy) and not path.exists() else path)
        theirs = autoencoder_config(source)
        if not source.checkpoints.steps():
            raise InputError(f"{source.path} has no checkpoint yet.\nTrain it first.")
        if source.data.grid != data.grid:
            raise InputError(
                f"{source.path} is on {source.data.grid}, and the store on {data.grid}.\n"
                "Use the store that the autoencoder was trained on."
            )
        if not set(data.fields.channels) <= set(source.data.fields.channels):
            raise InputError(
                f"{source.path} did not learn all of the store's variables and levels.\n"
                f"Pass --set variables={','.join(source.data.fields.variables)}, and its levels."
            )
        if (theirs.ratio, theirs.base_level) != (config.ratio, config.base_level):
            raise InputError(
                f"the codes of {source.path} have another layout than the config expects.\nPass "
                f"--set model.ratio={theirs.ratio} model.base_level={theirs.base_level}."
            )
        return source

    def _copy_autoencoder(self) -> int:
        """Copy the autoencoder into the run, which then outlasts any change to the original."""
        with (
            local_copy(self._source.path) as source,
            staged_output(self.run.path / AUTOENCODER_FOLDER, overwrite=True) as staging,
        ):
            shutil.copytree(source, staging)
        return 0

    @cached_property
    def _codec(self) -> Codec:
        return Codec(Run.open(self.run.path / AUTOENCODER_FOLDER), self.run.data.fields)

    def _encoded(self, store: Store, period: Period) -> Float[np.ndarray, "time channel number"]:
        """The period's codes, in a temporary file: decades of them need not fit in memory."""
        if period not in self._codes:
            codec, indices = self._codec, np.flatnonzero(period.contains(store.times))
            codec.check_store(store)
            shape = indices.size, codec.fields.size, codec.numbers
            with tempfile.TemporaryFile() as file:
                codes = np.memmap(file, np.float32, "w+", shape=shape)
            states = track(codec.stream(store, indices), "Encoding", indices.size)
            for row, state in enumerate(states):
                check_hosts()
                codes[row] = codec.encode(state)
            self._codes[period] = codes
        return self._codes[period]
