"""A user's own model, loss and optimiser."""

from dataclasses import dataclass

import jax.numpy as jnp
import optax
from flax import nnx

import pear_jax
from pear_jax import Config, Training, load_config


class Network(nnx.Module):
    def __init__(self, signature, config, rngs):
        self.gain = jnp.linspace(1, 2, signature.channels_in)
        self.linear = nnx.Linear(signature.channels_in, config.outputs, rngs=rngs)
        self.dropout = nnx.Dropout(config.dropout, rngs=rngs)
        self.norm = nnx.BatchNorm(config.outputs, rngs=rngs) if config.batch_norm else None

    def __call__(self, x):
        y = self.linear(self.dropout(x * self.gain))
        return self.norm(y) if self.norm else y


@dataclass(frozen=True, slots=True)
class Plain(pear_jax.ModelConfig, name="plain"):
    dropout: float = 0.3
    outputs: int = 3
    batch_norm: bool = False

    def build(self, signature, rngs):
        return pear_jax.ChannelsLast(Network(signature, self, rngs), signature)


class Quartic(pear_jax.Loss, name="quartic"):
    def __call__(self, forecast, target, grid):
        return (forecast - target) ** 4


class Descent(pear_jax.Optimiser, name="descent"):
    def build(self, learning_rate, training):
        return optax.sgd(learning_rate, momentum=0.5)


def plain(*changes):
    recipe = Training(steps=6, batch_size=2, learning_rate=1e-2)
    return load_config(Config(Plain(), training=recipe), *changes)
