"""The two convolutional autoencoders: on the raw field, and on its Field-Space levels."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.errors import InputError
from pear_jax.layers import multiscale
from pear_jax.layers.elementary import Linear, fan_in_normal
from pear_jax.layers.field_space_attention import HEAD_WIDTH
from pear_jax.layers.healpix_convolution import HealpixConvolution
from pear_jax.layers.multiscale import Levels, recompose, to_zoom, token_width, tokenise, untokenise
from pear_jax.layers.residual_convolution import GROUPS, BottleneckAttention, Ladder, group_norm
from pear_jax.models.field_space.autoencoder import (
    Autoencoder,
    AutoencoderConfig,
    Zooms,
    require_at_least,
)
from pear_jax.models.interface import Signature

_INPUT_GAIN, _CORRECTION_GAIN = 8.0, 0.02
"""With a shortcut: scaled anomalies are near 1/8, and what block means miss is smaller still."""


@dataclass(frozen=True)
class _ConvolutionalConfig(AutoencoderConfig):
    widths: tuple[int, ...] = (128,)
    """Channels at each zoom from the finest; the last serves all coarser ones."""
    depth: int = 1
    """Blocks that keep the zoom, before each one that changes it."""
    shortcut: bool = False
    """Learn only corrections to block averaging. The paper learns the whole map."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(self, depth=0)
        if not self.widths or any(width < 1 or width % GROUPS for width in self.widths):
            raise InputError(f"model.widths is {self.widths}.\nUse multiples of {GROUPS}.")

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "ConvolutionalAutoencoder":
        zooms = Zooms.of(signature.grid, self.ratio)
        return ConvolutionalAutoencoder(self, zooms, signature.channels_out, rngs)


@dataclass(frozen=True)
class FieldSpaceConvConfig(_ConvolutionalConfig):
    """Convolves patches of all levels, two zooms below the input, and stores the base level."""


@dataclass(frozen=True)
class HealpixAutoencoderConfig(_ConvolutionalConfig):
    """Convolves the raw field."""

    base_level: ClassVar[bool] = False

    widths: tuple[int, ...] = (32, 64, 128)


class ConvolutionalAutoencoder(Autoencoder):
    """Ladders of residual blocks. A cell's four latent channels are stored as its children."""

    def __init__(
        self, config: _ConvolutionalConfig, zooms: Zooms, channels: int, rngs: nnx.Rngs
    ) -> None:
        patched = config.base_level
        self.inputs = zooms.inputs if patched else (zooms.finest,)
        self.stored, self.shortcut = zooms.stored(patched), config.shortcut
        self.gain = _INPUT_GAIN if config.shortcut else 1.0
        self.outputs = tuple(zoom for zoom in self.inputs if zoom not in self.stored[:-1])
        self.top = zooms.finest - 2 if patched else zooms.finest
        self.bottom = max(zooms.code - 1, 0)
        last = len(config.widths) - 1
        widths = [config.widths[min(step, last)] for step in range(self.top - self.bottom + 1)]
        if widths[-1] % HEAD_WIDTH:
            raise InputError(
                f"the bottleneck's width is {widths[-1]}.\n"
                f"End model.widths with a multiple of {HEAD_WIDTH}."
            )

        def edge(inputs: int, outputs: int, init: nnx.Initializer = fan_in_normal) -> nnx.Module:
            if patched:
                return Linear(inputs, outputs, init=init, rngs=rngs)
            return HealpixConvolution(inputs, outputs, repeat_centre=True, init=init, rngs=rngs)

        final = nnx.initializers.zeros if config.shortcut else fan_in_normal
        self.offsets = nnx.Param(jnp.zeros((2, channels, 1, widths[-1])))
        self.read = edge(token_width(self.inputs, self.top), widths[0])
        self.down = Ladder(widths, config.depth, -1, rngs=rngs)
        self.encoder_attention = BottleneckAttention(widths[-1], rngs=rngs)
        self.to_code = edge(widths[-1], token_width([zooms.code], self.bottom), final)
        self.from_code = edge(token_width(self.stored, self.bottom), widths[-1])
        self.decoder_attention = BottleneckAttention(widths[-1], rngs=rngs)
        self.up = Ladder(widths[::-1], config.depth, 1, rngs=rngs)
        ends = () if config.shortcut else (widths[-1], widths[0])
        self.norms = nnx.List([group_norm(width, rngs) for width in ends])
        self.write = edge(widths[0], token_width(self.outputs, self.top), final)

    def encode(self, x: Float[Array, "field cell"], channels: Int[Array, "field"]) -> Levels:
        x = x.astype(self.offsets.dtype)
        tokens = tokenise(multiscale.decompose(x, self.inputs), self.top)
        features = self.down(self.read(self.gain * tokens))
        features = self.encoder_attention(features + self.offsets[0, channels])
        latent = self._ending(self.to_code, 0, features).reshape(len(x), -1)
        code, zoom = multiscale.decompose(x, self.stored), self.stored[-1]
        return code | {zoom: latent + code[zoom] if self.shortcut else latent}

    def decode(self, code: Levels, channels: Int[Array, "field"]) -> Float[Array, "field cell"]:
        features = self.from_code(self.gain * tokenise(code, self.bottom))
        features = self.up(self.decoder_attention(features + self.offsets[1, channels]))
        x = recompose(untokenise(self._ending(self.write, 1, features), self.outputs))
        kept = self.stored if self.shortcut else self.stored[:-1]
        return x + sum(to_zoom(code[zoom], self.inputs[-1]) for zoom in kept)

    def _ending(self, layer: nnx.Module, side: int, features: Array) -> Array:
        if self.shortcut:
            return _CORRECTION_GAIN * layer(features)
        return layer(jax.nn.silu(self.norms[side](features)))
