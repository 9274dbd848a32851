"""Between a model's (surface, upper) pair and one flat channel axis."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.models.interface import Signature, Surface, Upper


class ChannelsLast(nnx.Module):
    """Makes a forecast model of a network from (batch, cell, channel) to the same.

    `network` takes `signature.channels_in` channels and returns `signature.channels_out`. The
    inputs begin with the newest state, so input i and output i are the same field, and end with
    the forcings and the noise. In training, a config that is `random_in_training` has the network
    called with a key as well.
    """

    def __init__(self, network: nnx.Module, signature: Signature) -> None:
        self.network, self.signature = network, signature

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        """Stack the inputs as channels, run the network, and split its output."""
        self.signature.check_inputs(surface, upper)
        newest = self.signature.surface_out
        halves = [upper] if surface is None else [surface[:, :newest], upper, surface[:, newest:]]
        x = jnp.concatenate([_flat(h) for h in halves if h is not None and h.size], axis=1)
        x = x.swapaxes(1, 2)
        y = self.network(x) if key is None else self.network(x, key)
        wanted = (*x.shape[:2], self.signature.channels_out)
        if y.shape != wanted:
            raise InputError(
                f"{type(self.network).__name__} returns the shape {y.shape}.\n"
                f"Return (batch, cell, signature.channels_out), which is {wanted}."
            )
        return split_channels(y.swapaxes(1, 2), self.signature.surface_out, self.signature.levels)


def stack_channels(surface: Surface, upper: Upper) -> Float[Array, "batch channel cell"]:
    """Surface variables first, then each upper variable level by level."""
    halves = [half for half in (surface, upper) if half is not None]
    return jnp.concatenate([_flat(half) for half in halves], axis=1)


def split_channels(
    x: Float[Array, "batch channel cell"], surface: int, levels: int
) -> tuple[Surface, Upper]:
    """Undo `stack_channels`, given the counts of surface variables and of levels."""
    batch, channels, cells = x.shape
    upper = x[:, surface:].reshape(batch, -1, levels, cells) if channels > surface else None
    return (x[:, :surface] if surface else None), upper


def _flat(x: Float[Array, "batch ... cell"]) -> Float[Array, "batch channel cell"]:
    return x.reshape(x.shape[0], -1, x.shape[-1])
