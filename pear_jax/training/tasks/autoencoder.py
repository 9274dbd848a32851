"""Learning to rebuild single fields from their codes."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, Key

from pear_jax.compression.codec import field_offset
from pear_jax.data.loader import Arrays, Samples, one_by_one
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.models.field_space.autoencoder import AutoencoderConfig
from pear_jax.models.field_space.transformer import FieldSpaceConfig, FieldSpaceTransformer
from pear_jax.progress import track
from pear_jax.runs.config import Forecast, Stage
from pear_jax.runs.hosts import check_hosts
from pear_jax.runs.run import Run
from pear_jax.storage import in_order
from pear_jax.training.augmentation import Symmetries, rotate_samples
from pear_jax.training.losses import channel_losses, channel_weights, losses_of
from pear_jax.training.tasks.interface import Batch, Task

_FIT_FIELDS = 2048
_FIT_NUMBERS = 2**28
_FIT_TURNS = 8
"""Fields made of each one that is read, by the recipe's augmentation."""


def refuse_forecast_settings(run: Run) -> None:
    """Refuse settings that only forecasts use, as one that does nothing would mislead."""
    forecast, recipe = run.config.forecast, run.config.training
    rolls_or_draws = any(stage.rollout > 1 for stage in recipe.stages) or any(
        loss.ensemble for loss in losses_of(recipe).values()
    )
    if rolls_or_draws or forecast != Forecast(step=forecast.step):
        raise InputError(
            f"the {run.config.model.task} task has no history, increments, forcings, noise, "
            "rollouts or crps loss.\nLeave those settings at their defaults."
        )


class AutoencoderTask(Task):
    """Trains an autoencoder.

    An example holds scaled `fields` of one time, and which `channels` they are.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        refuse_forecast_settings(run)
        self.config = cast(AutoencoderConfig, run.config.model)

    @property
    def uses_mean(self) -> bool:
        return self.config.anomalies

    def initial_model(self, rngs: nnx.Rngs) -> nnx.Module:
        model, config = super().initial_model(rngs), self.config
        fitted = isinstance(config, FieldSpaceConfig) and config.overlap
        if fitted and not self.run.config.training.init_from:
            self._fit(cast(FieldSpaceTransformer, model), cast(FieldSpaceConfig, config))
        return model

    def samples(self, store: Store, period: Period, stage: Stage, training: bool) -> Samples:
        run, fields = self.run, self.run.data.fields
        indices = self.sequences(store, period, stage)[0]
        symmetries = Symmetries(store.grid, run.config.training.augment if training else ())
        count = min(self.config.sampled_channels or fields.size, fields.size)

        def load(index: int, random: np.random.Generator) -> Arrays:
            channels = np.sort(random.choice(fields.size, count, replace=False)).astype(np.int32)
            x = self._scaled(store, indices[index, 0], channels)
            (x,) = symmetries.apply(random, (x, fields.mirror_signs[channels]))
            return {"fields": x, "channels": channels}

        return Samples(store.times[indices[:, 0]], one_by_one(load))

    def loss(
        self,
        model: nnx.Module,
        batch: Batch,
        keys: Key[Array, "batch"],
        stage: Stage,
        training: bool,
    ) -> Float[Array, "batch"]:
        recipe, data = self.run.config.training, self.run.data
        x, channels = batch["fields"], batch["channels"]
        if training:
            x = self._turned(x, keys)
        rebuilt = model(x.reshape(-1, x.shape[-1]), channels.ravel()).reshape(x.shape)
        losses = channel_losses(stage.loss or recipe.loss, rebuilt[:, None], x, data.grid)
        weights = jnp.asarray(channel_weights(data.fields, recipe))[channels]
        return (losses * weights).mean(axis=-1) * data.fields.size

    def _scaled(
        self, store: Store, index: int, channels: Int[np.ndarray, "field"]
    ) -> Float[np.ndarray, "field cell"]:
        state = store.read([index], self.run.data.fields)[0, channels]
        offset, scale = field_offset(self.run)[channels], self.run.statistics.scale[channels, None]
        return (state - offset) / scale

    def _turned(self, x: Float[Array, "batch ... cell"], keys: Key[Array, "batch"]) -> Array:
        if "rotations" not in self.run.config.training.augment:
            return x
        degrees = jax.vmap(lambda key: jax.random.uniform(key, maxval=360))(keys)
        return rotate_samples(x, degrees, self.run.data.grid)

    def _fit(self, model: FieldSpaceTransformer, config: FieldSpaceConfig) -> None:
        """Fit the overlapping maps to augmented fields from all over the training period."""
        data, recipe = self.run.data, self.run.config.training
        store = Store.open(str(data.store))
        indices = np.flatnonzero(data.train.contains(store.times))
        symmetries, turned = Symmetries(data.grid, recipe.augment), jax.jit(self._turned)
        turns = _FIT_TURNS if recipe.augment else 1
        count = min(_FIT_FIELDS, max(_FIT_NUMBERS // data.grid.size, 8 * config.overlap)) // turns
        random = np.random.default_rng(recipe.seed)
        for table in track(range(model.tables), "Fitting the overlapping maps", model.tables):
            channels = np.arange(table, data.fields.size, model.tables)
            draws = min(count, indices.size * channels.size)
            times = indices[np.arange(draws) * indices.size // draws]
            fields = np.empty((draws, turns, data.grid.size), np.float32)
            drawn = np.resize(channels, (draws, 1))
            scaled = in_order(
                lambda draw: self._scaled(store, *draw),
                zip(times, drawn, strict=True),
                store.read_ahead(1),
            )
            for copies, field, channel in zip(fields, scaled, drawn, strict=True):
                check_hosts()
                signed = field, data.fields.mirror_signs[channel]
                copies[:] = [symmetries.apply(random, signed)[0][0] for _ in range(turns)]
                key = jax.random.key(random.integers(2**31))
                copies[:] = turned(copies, jax.random.split(key, turns))
            model.fit_overlaps(fields.reshape(-1, data.grid.size), table, config.overlap_rounds)
