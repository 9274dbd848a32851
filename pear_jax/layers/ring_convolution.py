"""Local layers with no window borders and no favoured longitude.

Arrays lie ring by ring, with each ring cut into four quadrants. All four go through the same sums
in the same order, so a quarter turn changes no bit of the result.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from pear_jax.grids import Grid, LatLonGrid
from pear_jax.grids.ring_filters import (
    ORDERS,
    meridional_filters,
    quadrant_cells,
    quadrant_slots,
    zonal_filters,
)
from pear_jax.layers.elementary import LayerNorm, Linear, fan_in_normal

OnRings = Float[Array, "ring place quadrant batch c"]

_MOMENTS = ORDERS**2
_LATITUDE_WAVES = 8
_recovery_normal = nnx.initializers.normal(0.1)


def to_rings(x: Float[Array, "batch c cell"], grid: Grid) -> OnRings:
    """Lay cells out ring by ring, in quadrants."""
    return x.transpose(2, 0, 1)[quadrant_cells(grid)]


def from_rings(x: OnRings, grid: Grid) -> Float[Array, "batch c cell"]:
    """Undo `to_rings`."""
    return x.reshape(-1, *x.shape[3:])[quadrant_slots(grid)].transpose(1, 2, 0)


def analyse(x: OnRings, grid: Grid, tokens: LatLonGrid) -> OnRings:
    """The 3 x 3 moments of each channel on `grid` around each token: nine times the channels."""
    along = zonal_filters(grid, tokens, to_tokens=True).astype(x.dtype)
    across = meridional_filters(grid, tokens, to_tokens=True).astype(x.dtype)
    x = jnp.einsum("rtzks,rksqbc->rtzqbc", along, _seen_from_each_quadrant(x))
    x = jnp.einsum("mur,rtzqbc->utqbmzc", across, x)
    return x.reshape(*x.shape[:4], -1)


def synthesise(x: OnRings, grid: Grid, tokens: LatLonGrid) -> OnRings:
    """Blend 3 x 3 smooth, overlapping shapes per token into a ninth of the channels on `grid`."""
    along = zonal_filters(grid, tokens, to_tokens=False).astype(x.dtype)
    across = meridional_filters(grid, tokens, to_tokens=False).astype(x.dtype)
    x = jnp.einsum("mru,usqbmzc->rsqzbc", across, x.reshape(*x.shape[:4], ORDERS, ORDERS, -1))
    return jnp.einsum("rtzks,rksqzbc->rtqbc", along, _seen_from_each_quadrant(x))


def _seen_from_each_quadrant(
    x: Float[Array, "ring place quadrant ..."],
) -> Float[Array, "ring further_east place quadrant ..."]:
    return jnp.stack([jnp.roll(x, -turns, axis=2) for turns in range(4)], axis=1)


class RingEmbedding(nnx.Module):
    """Smooth, overlapping patches: from `grid` down to `tokens`, through `channels` fields."""

    def __init__(
        self,
        grid: Grid,
        tokens: LatLonGrid,
        inputs: int,
        channels: int,
        width: int,
        *,
        rngs: nnx.Rngs,
    ) -> None:
        self.mix = Linear(inputs, channels, bias=False, init=fan_in_normal, rngs=rngs)
        self.linear = Linear(_MOMENTS * channels, width, init=fan_in_normal, rngs=rngs)
        self.latitude = nnx.Param(0.1 * jax.random.normal(rngs.params(), (_LATITUDE_WAVES, width)))
        self.grid, self.tokens = grid, tokens

    def __call__(self, x: OnRings) -> OnRings:
        """Embed x, and add a smooth, learned function of latitude, but none of longitude."""
        colatitudes = np.radians(90 - np.array(self.tokens.latitudes))
        waves = np.cos(np.outer(colatitudes, np.arange(1, _LATITUDE_WAVES + 1))).astype(x.dtype)
        position = (waves @ self.latitude[...])[:, None, None, None]
        return self.linear(analyse(self.mix(x), self.grid, self.tokens)) + position


class RingRecovery(nnx.Module):
    """From `tokens` back up to `grid`, through `channels` fields."""

    def __init__(
        self,
        grid: Grid,
        tokens: LatLonGrid,
        width: int,
        channels: int,
        outputs: int,
        *,
        rngs: nnx.Rngs,
    ) -> None:
        self.shapes = Linear(width, _MOMENTS * channels, init=fan_in_normal, rngs=rngs)
        self.mix = Linear(channels, outputs, bias=False, init=_recovery_normal, rngs=rngs)
        self.grid, self.tokens = grid, tokens

    def __call__(self, x: OnRings) -> OnRings:
        return self.mix(synthesise(self.shapes(x), self.grid, self.tokens))


class RingBlock(nnx.Module):
    """A gated MLP of each token and the moments around it.

    The gate multiplies one feature by another, as advection multiplies a wind by a slope.
    """

    def __init__(self, tokens: LatLonGrid, width: int, *, rngs: nnx.Rngs) -> None:
        channels = width // 4
        self.norm = LayerNorm(width)
        self.mix = Linear(width, channels, bias=False, init=fan_in_normal, rngs=rngs)
        features = width + _MOMENTS * channels
        self.expand = Linear(features, 2 * width, init=fan_in_normal, rngs=rngs)
        self.contract = Linear(width, width, rngs=rngs)
        self.tokens = tokens

    def __call__(self, x: OnRings, key: PRNGKeyArray | None = None) -> OnRings:
        normed = self.norm(x)
        moments = analyse(self.mix(normed), self.tokens, self.tokens)
        gate, value = jnp.split(self.expand(jnp.concatenate([normed, moments], -1)), 2, axis=-1)
        return x + self.contract(jax.nn.silu(gate) * value)
