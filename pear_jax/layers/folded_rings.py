"""Ring layers for which the southern hemisphere is the northern one seen in a mirror.

Tokens measure slopes towards their own pole, so one set of weights serves the storms of both.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from pear_jax.grids import LatLonGrid
from pear_jax.grids.ring_filters import ORDERS
from pear_jax.kernels import gated_mlp
from pear_jax.layers.elementary import Linear, fan_in_normal
from pear_jax.layers.ring_convolution import (
    OnCells,
    OnRings,
    RingBlock,
    RingEmbedding,
    RingRecovery,
    analyse,
    synthesise,
)

_LONG_WAVES, _LONG_WAVE_CHANNELS = 6, 8


def fold(moments: OnRings, tokens: LatLonGrid, odd: int = 0) -> OnRings:
    """In the south, reverse the moments that change sign in a mirror. Folding twice unfolds.

    These are the northward slopes, or for the last `odd` fields (such as vorticity) all the others.
    """
    south = np.array(tokens.latitudes) < 0
    signs = np.ones((tokens.rows, ORDERS, ORDERS, moments.shape[-1] // ORDERS**2), moments.dtype)
    signs[south, 1] *= -1
    signs[south, ..., signs.shape[-1] - odd :] *= -1
    return moments * signs.reshape(tokens.rows, 1, 1, 1, -1)


def drop_values(x: Array, rate: float, key: PRNGKeyArray | None) -> Array:
    """Dropout. A value takes one random byte, as drawing four would slow a CPU's step."""
    threshold = min(round(256 * rate), 255)
    if key is None or not threshold:
        return x
    words = jax.random.bits(key, (math.ceil(x.size / 4),), jnp.uint32)
    draws = jnp.concatenate([(words >> shift) & 255 for shift in range(0, 32, 8)])
    return jnp.where(draws[: x.size].reshape(x.shape) < threshold, 0, x * (256 / (256 - threshold)))


class FoldedEmbedding(RingEmbedding):
    """From cells, a third of the fields that it blends are odd. Tokens are always even."""

    def __call__(self, x: OnRings | OnCells) -> OnRings:
        fields = self.mix(x)
        odd = fields.shape[-1] // 3 if x.ndim == 3 else 0
        moments = fold(analyse(fields, self.grid, self.tokens), self.tokens, odd)
        from_pole = 90 - np.abs(self.tokens.latitudes)
        return self.linear(moments) + self.position(2 * from_pole, x.dtype)


class FoldedRecovery(RingRecovery):
    """To cells, half of the fields that it blends are odd."""

    def __call__(self, x: OnRings, *, on_cells: bool = False) -> OnRings | OnCells:
        odd = self.mix.kernel.shape[0] // 2 if on_cells else 0
        shapes = fold(self.shapes(x), self.tokens, odd)
        return self.mix(synthesise(shapes, self.grid, self.tokens, on_cells=on_cells))


class FoldedBlock(RingBlock):
    """Given a `key`, it drops a share `dropout` of what its MLP sees."""

    def __init__(self, tokens: LatLonGrid, width: int, dropout: float, *, rngs: nnx.Rngs) -> None:
        super().__init__(tokens, width, rngs=rngs)
        self.dropout = dropout

    def __call__(self, x: OnRings, key: PRNGKeyArray | None = None) -> OnRings:
        own = self.norm(x)
        around = fold(analyse(self.mix(own), self.tokens, self.tokens), self.tokens)
        if key is not None:
            first, second = jax.random.split(key)
            own = drop_values(own, self.dropout, first)
            around = drop_values(around, self.dropout, second)
        return x + gated_mlp(own, around, *self.expand.weights, *self.contract.weights)


class LongWaves(nnx.Module):
    """A global path: for each of the longest zonal waves, a linear map between all latitudes.

    Tides and the atmosphere's free oscillations cross the globe in a day, past any local filter.
    """

    def __init__(self, tokens: LatLonGrid, width: int, *, rngs: nnx.Rngs) -> None:
        channels, waves = _LONG_WAVE_CHANNELS, min(_LONG_WAVES, tokens.columns // 2)
        self.read = Linear(width, channels, bias=False, init=fan_in_normal, rngs=rngs)
        self.gains = nnx.Param(jnp.zeros((2, waves, channels, tokens.rows, tokens.rows)))
        self.write = Linear(channels, width, bias=False, init=fan_in_normal, rngs=rngs)
        self.tokens = tokens

    def __call__(self, x: OnRings, key: PRNGKeyArray | None = None) -> OnRings:
        real, imaginary = self.gains[...].astype(jnp.float32)
        longitudes = np.radians(self.tokens.longitudes).reshape(4, -1).T
        phases = np.exp(1j * longitudes[..., None] * np.arange(len(real))).astype(np.complex64)
        waves = jnp.einsum("rpqbc,pqm->mcrb", self.read(x), phases.conj() / longitudes.size)
        waves = jnp.einsum("mcsr,mcrb->mcsb", real + 1j * imaginary, waves)
        fields = jnp.einsum("mcrb,pqm->rpqbc", waves, 2 * phases).real
        return x + self.write(fields.astype(x.dtype))
