"""The Field-Space transformer autoencoder."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.layers import multiscale
from pear_jax.layers.field_space_attention import BlockSize, FieldSpaceStack, GridEmbedding
from pear_jax.layers.multiscale import Levels, recompose, to_zoom, token_width
from pear_jax.layers.overlap import OverlappingMap
from pear_jax.models.field_space.autoencoder import (
    Autoencoder,
    AutoencoderConfig,
    Zooms,
    require_at_least,
)
from pear_jax.models.interface import Signature

_MOST_TABLES = 4
"""More channels than this share their overlapping maps, which bounds the time to fit them."""
_EARLY_SHARE = 5
"""The last stage drops most, so it gets this many times the others' rounds of fitting."""


@dataclass(frozen=True)
class FieldSpaceConfig(AutoencoderConfig):
    """The settings of the Field-Space transformer."""

    blocks: BlockSize = field(default_factory=BlockSize)
    depth: int = 2
    """Attention blocks at each stage, and on each side of the code."""
    token_span: int = 5
    """Tokens lie this many zooms below the input, and never above the code."""
    overlap: int = 0
    """Parents that a fitted linear map reads at the last stage, and twice those at the others.

    The paper has no such maps.
    """
    overlap_rounds: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(self, depth=0, token_span=0, overlap=0, overlap_rounds=0)

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "FieldSpaceTransformer":
        zooms = Zooms.of(signature.grid, self.ratio)
        return FieldSpaceTransformer(self, zooms, signature.channels_out, rngs)


class _PatchMap(nnx.Module):
    """The weights of a compression or decompression, zero at first."""

    def __init__(self, zooms: Sequence[int], target: int, patch_zoom: int) -> None:
        self.patch_zoom = max(patch_zoom, 0)
        outputs = token_width([target], self.patch_zoom)
        self.matrix = nnx.Param(jnp.zeros((token_width(zooms, self.patch_zoom), outputs)))
        self.bias = nnx.Param(jnp.zeros(outputs))

    @property
    def arguments(self) -> tuple[Array, Array, int]:
        return self.matrix[...], self.bias[...], self.patch_zoom


class FieldSpaceTransformer(Autoencoder):
    """Attention stacks, with a change of zoom between each two.

    Each change adds a learned map to a plain one: block means, or overlapping maps.
    """

    def __init__(
        self, config: FieldSpaceConfig, zooms: Zooms, channels: int, rngs: nnx.Rngs
    ) -> None:
        token_zoom = int(np.clip(zooms.finest - config.token_span, 0, zooms.code))

        def stack(levels: Sequence[int]) -> FieldSpaceStack:
            return FieldSpaceStack(levels, token_zoom, config.depth, config.blocks, rngs=rngs)

        self.zooms = zooms
        self.tables = channels if channels <= _MOST_TABLES else 1
        self.grid = GridEmbedding(token_zoom, channels)
        targets = range(zooms.finest - 1, zooms.code - 1, -1)
        reach = dict.fromkeys(targets, math.ceil(config.overlap / 2)) | {zooms.code: config.overlap}
        self.overlaps = nnx.List([OverlappingMap(z, n, self.tables) for z, n in reach.items() if n])
        levels = list(zooms.inputs)
        encoder, compressions = [stack(levels)], []
        for target in targets:
            compressions.append(_PatchMap(levels, target, target - 1))
            levels = [*(zoom for zoom in levels if zoom < target), target]
            encoder.append(stack(levels))
        decoder, decompressions = [stack(levels)], []
        for target in range(zooms.code + 1, zooms.finest + 1):
            decompressions.append(_PatchMap(levels, target, target - 2))
            levels = [*levels, target]
            decoder.append(stack(levels))
        self.encoder, self.compressions = nnx.List(encoder), nnx.List(compressions)
        self.decoder, self.decompressions = nnx.List(decoder), nnx.List(decompressions)

    def encode(self, x: Float[Array, "field cell"], channels: Int[Array, "field"]) -> Levels:
        embedding = self.grid(channels)
        levels = multiscale.decompose(x.astype(embedding.dtype), self.zooms.inputs)
        levels = self.encoder[0](levels, embedding)
        for stage, learned in enumerate(self.compressions):
            total, target = recompose(levels), max(levels) - 1
            levels = multiscale.compress_levels(levels, *learned.arguments)
            if self.overlaps:
                plain = self.overlaps[stage].coarsen(total, channels % self.tables)
            else:
                plain = to_zoom(total, target)
            levels[target] += plain - recompose(levels | {target: jnp.zeros_like(plain)})
            levels = self.encoder[stage + 1](levels, embedding)
        return levels

    def decode(self, code: Levels, channels: Int[Array, "field"]) -> Float[Array, "field cell"]:
        embedding = self.grid(channels)
        levels = self.decoder[0](code, embedding)
        for stage, learned in enumerate(self.decompressions, start=1):
            total, target = recompose(levels), max(levels) + 1
            levels = multiscale.decompress_levels(levels, *learned.arguments)
            if self.overlaps:
                smooth = self.overlaps[-stage].refine(total, channels % self.tables)
                levels[target] += smooth - to_zoom(total, target)
            levels = self.decoder[stage](levels, embedding)
        return recompose(multiscale.conserve_scales(levels))

    def fit_overlaps(self, x: Float[np.ndarray, "sample cell"], table: int, rounds: int) -> None:
        """Fit one table of each overlapping map, from fine to coarse."""
        for overlap in self.overlaps:
            last = overlap.zoom == self.zooms.code
            x = overlap.fit(x, table, rounds if last else math.ceil(rounds / _EARLY_SHARE))
