"""Field-Space attention (Witte et al., 2025): blocks that update the fields' own values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import healpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.errors import InputError
from pear_jax.kernels import window_attention
from pear_jax.layers.elementary import LayerNorm, Linear, Mlp, fan_in_normal
from pear_jax.layers.multiscale import Levels, cells_at, token_width, tokenise, untokenise, zoom_of

EMBEDDING = 64
HEAD_WIDTH = 16
TOKEN_AXIS = -2
_MOST_TOKENS = 1024
"""Attention in space is global up to zoom 3. Finer tokens attend within a parent cell."""

Tokens = Float[Array, "*batch token c"]
Embedding = Float[Array, "*#batch token 64"]


@dataclass(frozen=True)
class BlockSize:
    """The sizes of a Field-Space block."""

    width: int = 128
    """Of queries, keys and values, in heads of 16."""
    hidden: int = 128
    """Of the MLP."""
    gate: float = 1e-6
    """What the gates start at. A short run has no time to grow them from 1e-6."""

    def __post_init__(self) -> None:
        if self.width < 1 or self.width % HEAD_WIDTH or self.hidden < 1:
            raise InputError(
                f"the blocks have width {self.width} and hidden {self.hidden}.\n"
                f"Use positive sizes, and a multiple of {HEAD_WIDTH} for the width."
            )


def harmonic_features(zoom: int) -> Float[np.ndarray, "token 64"]:
    """Real spherical harmonics of unit mean square, drawn among those that the zoom resolves."""
    random = np.random.default_rng(0)
    degrees = random.integers(int(math.pi / 2 / healpy.nside2resol(2**zoom)), size=EMBEDDING)
    orders = 2 * random.integers(degrees + 1) - degrees
    colatitude, longitude = healpy.pix2ang(2**zoom, np.arange(cells_at(zoom))[:, None], nest=True)
    waves = scipy.special.sph_harm_y(degrees, np.abs(orders), colatitude, longitude)
    return np.where(orders < 0, waves.imag, waves.real) * np.sqrt(4 * np.pi * (1 + (orders != 0)))


class GridEmbedding(nnx.Module):
    """A trained table that starts as spherical harmonics, and an offset for each channel."""

    def __init__(self, zoom: int, channels: int) -> None:
        self.table = nnx.Param(jnp.asarray(harmonic_features(zoom), jnp.float32))
        self.offsets = nnx.Param(jnp.zeros((channels, EMBEDDING)))

    def __call__(self, channels: Int[Array, "field"]) -> Float[Array, "field token 64"]:
        return self.table[...] + self.offsets[...][channels, None]


class AxisAttention(nnx.Module):
    """Attention along one axis of the tokens; all other axes count as the batch."""

    def __init__(self, features: int, width: int, axis: int, *, rngs: nnx.Rngs) -> None:
        self.qkv = Linear(features, 3 * width, init=fan_in_normal, rngs=rngs)
        self.output = Linear(width, features, rngs=rngs)
        self.axis = axis

    def __call__(self, x: Tokens) -> Tokens:
        qkv = self.qkv(jnp.moveaxis(x, self.axis, -2))
        length, heads = qkv.shape[-2], qkv.shape[-1] // (3 * HEAD_WIDTH)
        window = length if length <= _MOST_TOKENS else math.gcd(length, _MOST_TOKENS)
        attended = window_attention(qkv.reshape(1, -1, window, 3, heads, HEAD_WIDTH))
        return jnp.moveaxis(self.output(attended.reshape(*qkv.shape[:-1], -1)), -2, self.axis)


class _ModulatedNorm(nnx.Module):
    def __init__(self, features: int, *, rngs: nnx.Rngs) -> None:
        self.norm = LayerNorm(features)
        self.scale = Linear(EMBEDDING, features, rngs=rngs)
        self.shift = Linear(EMBEDDING, features, rngs=rngs)

    def __call__(self, x: Tokens, embedding: Embedding) -> Tokens:
        return self.norm(x) * (1 + self.scale(embedding)) + self.shift(embedding)


class FieldSpaceBlock(nnx.Module):
    """Gated attention along each of `axes` at once, then a gated MLP."""

    def __init__(
        self, features: int, size: BlockSize, axes: Sequence[int], *, rngs: nnx.Rngs
    ) -> None:
        self.attention_norm = _ModulatedNorm(features, rngs=rngs)
        self.attentions = nnx.List(
            [AxisAttention(features, size.width, a, rngs=rngs) for a in axes]
        )
        self.attention_gate = nnx.Param(jnp.full(features, size.gate, jnp.float32))
        self.mlp_norm = _ModulatedNorm(features, rngs=rngs)
        self.mlp = Mlp(features, size.hidden, rngs=rngs)
        self.mlp_gate = nnx.Param(jnp.full(features, size.gate, jnp.float32))

    def __call__(self, x: Tokens, embedding: Embedding) -> Tokens:
        normalised = self.attention_norm(x, embedding)
        x += self.attention_gate[...] * sum(attend(normalised) for attend in self.attentions)
        return x + self.mlp_gate[...] * self.mlp(self.mlp_norm(x, embedding))


class FieldSpaceStack(nnx.Module):
    """Blocks in sequence on the levels at `zooms`. The embedding's zoom is that of the tokens."""

    def __init__(
        self,
        zooms: Sequence[int],
        token_zoom: int,
        depth: int,
        size: BlockSize,
        *,
        rngs: nnx.Rngs,
        axes: Sequence[int] = (TOKEN_AXIS,),
    ) -> None:
        features = token_width(zooms, token_zoom)
        self.blocks = nnx.List(
            [FieldSpaceBlock(features, size, axes, rngs=rngs) for _ in range(depth)]
        )
        self.rematerialise = False

    def __call__(self, levels: Levels, embedding: Embedding) -> Levels:
        apply = FieldSpaceBlock.__call__
        if self.rematerialise:
            apply = jax.checkpoint(apply)
        tokens = tokenise(levels, zoom_of(embedding[..., 0]))
        for block in self.blocks:
            tokens = apply(block, tokens, embedding)
        return untokenise(tokens, levels)
