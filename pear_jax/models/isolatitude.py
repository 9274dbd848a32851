"""The thesis's variants of PEAR: windows along circles of latitude, and added convolutions."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.grids.faces import padded_faces
from pear_jax.grids.ring_windows import RingWindowGrid
from pear_jax.layers.elementary import small_normal
from pear_jax.layers.healpix_convolution import ConvNextBlock, HealpixConvolution
from pear_jax.layers.patches import PatchEmbedding
from pear_jax.layers.permutation import gather_tokens
from pear_jax.layers.transformer import Block, BlockSequence
from pear_jax.models.interface import Signature
from pear_jax.models.pear import Pear, PearConfig, Tokens

Convolution = Literal["none", "conv3", "conv5", "convnext"]

_KERNEL_SIZES = {"none": 1, "conv3": 3, "conv5": 5, "convnext": 3}


@dataclass(frozen=True)
class IsolatitudeConfig(PearConfig):
    """PEAR without position tables, in which `window` is the most tokens taken from one ring."""

    convolution: Convolution = "none"
    """What comes before each attention block. All but `none` embed patches with ConvNeXt too."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.mask_border and self.flat_roll):
            raise InputError(
                "model.mask_border and model.flat_roll have no effect on ring windows.\n"
                "Leave them as they are."
            )

    def build(self, signature: Signature, rngs: nnx.Rngs) -> Pear:
        _, coarse = self.token_grids(signature.grid)
        padded_faces(coarse, _KERNEL_SIZES[self.convolution] // 2)  # Refuses too small a grid.
        model = super().build(signature, rngs)
        for embedding in (model.embed_surface, model.embed_upper):
            if isinstance(embedding, PatchEmbedding) and self.convolution != "none":
                # The block's skip is PEAR's linear map of a patch; its branch sees across seams.
                features = embedding.linear.kernel.shape[0]
                embedding.linear = self._convnext(features, self.width, rngs)  # type: ignore[assignment]
        return model

    def cell_blocks(self, grid: Grid) -> int:
        return 1

    def stage(
        self, grid: HealpixGrid, levels: int, scale: int, depth: int, rngs: nnx.Rngs
    ) -> nnx.Module:
        width, heads = scale * self.width, scale * self.heads
        blocks: list[nnx.Module] = []
        for index in range(depth):
            windows = RingWindows(RingWindowGrid(grid, levels, self.window, index % 2 == 1))
            block = Block(width, heads, windows, None, rngs=rngs)
            local = self._convolution(width, rngs)
            blocks.append(block if local is None else ConvolvedBlock(local, block))
        return BlockSequence(blocks)

    def _convolution(self, width: int, rngs: nnx.Rngs) -> nnx.Module | None:
        if self.convolution == "none":
            return None
        if self.convolution == "convnext":
            return self._convnext(width, width, rngs)
        return ResidualConvolution(width, _KERNEL_SIZES[self.convolution], rngs)

    @staticmethod
    def _convnext(inputs: int, width: int, rngs: nnx.Rngs) -> ConvNextBlock:
        # At the full latent width the model would have over three times the thesis's parameters.
        return ConvNextBlock(inputs, width, max(width // 2, 1), rngs=rngs)


@dataclass(frozen=True)
class RingWindows:
    """Interspersed windows, on tokens in nested order."""

    grid: RingWindowGrid

    def partition(self, x: Tokens) -> Float[Array, "batch window token c"]:
        batch, width, source = x.shape[0], x.shape[-1], self.grid.source
        tokens = gather_tokens(x.reshape(batch, -1, width), source.ravel())
        return tokens.reshape(batch, *source.shape, width)

    def merge(self, x: Float[Array, "batch window token c"]) -> Tokens:
        batch, width = x.shape[0], x.shape[-1]
        tokens = gather_tokens(x.reshape(batch, -1, width), self.grid.slots)
        return tokens.reshape(batch, self.grid.levels, -1, width)

    def labels(self) -> Int[Array, "window token"]:
        return jnp.asarray(self.grid.labels)


class ResidualConvolution(nnx.Module):
    """A convolution that starts near the identity, so that a stack of them trains."""

    def __init__(self, width: int, size: int, rngs: nnx.Rngs) -> None:
        self.convolution = HealpixConvolution(width, width, size, init=small_normal, rngs=rngs)

    def __call__(self, x: Tokens) -> Tokens:
        return x + self.convolution(x)


class ConvolvedBlock(nnx.Module):
    """Mixes each token with its neighbours, which interspersed windows keep apart, then attends."""

    def __init__(self, local: nnx.Module, block: Block) -> None:
        self.local, self.block = local, block

    def __call__(self, x: Tokens, key: PRNGKeyArray | None = None) -> Tokens:
        return self.block(self.local(x), key)
