"""A model, a loss and an optimiser of one's own, for `pear train` and every other command.

export PEAR_PLUGINS=examples/own_model.py
pear train --config=pear_plus_small --data era5.zarr --out runs/mine \
    --set model.family=mixer loss=huber optimiser=lion
pear evaluate runs/mine --data era5.zarr --out scores
"""

from dataclasses import dataclass

import jax
import optax
from flax import nnx

import pear_jax


class Mixer(nnx.Module):
    """A plain NNX module on (batch, cell, channel), which mixes each run of 16 nested cells."""

    def __init__(self, inputs: int, outputs: int, width: int, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Linear(16 * inputs, width, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.head = nnx.Linear(width, 16 * outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        batch, cells, _ = x.shape
        hidden = nnx.gelu(self.embed(x.reshape(batch, cells // 16, -1)))
        return self.head(self.dropout(hidden)).reshape(batch, cells, -1)


@dataclass(frozen=True)
class MixerConfig(pear_jax.ModelConfig, name="mixer"):
    width: int = 128

    def build(self, signature: pear_jax.Signature, rngs: nnx.Rngs) -> nnx.Module:
        network = Mixer(signature.channels_in, signature.channels_out, self.width, rngs)
        return pear_jax.ChannelsLast(network, signature)


class Huber(pear_jax.Loss, name="huber"):
    def __call__(self, forecast: jax.Array, target: jax.Array, grid: object) -> jax.Array:
        return optax.huber_loss(forecast, target)


class Lion(pear_jax.Optimiser, name="lion"):
    def build(
        self, learning_rate: optax.ScalarOrSchedule, training: pear_jax.Training
    ) -> optax.GradientTransformation:
        # Lion's updates are all of size one, so it takes a smaller rate than AdamW.
        return optax.chain(optax.lion(learning_rate), optax.scale(0.3))
