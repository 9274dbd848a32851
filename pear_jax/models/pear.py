"""PEAR: a shifted-window transformer on HEALPix (Linander et al., 2025)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.grids.windows import WindowGrid
from pear_jax.layers.elementary import LayerNorm
from pear_jax.layers.patches import Downsample, PatchEmbedding, PatchRecovery, Upsample
from pear_jax.layers.transformer import Block, SharedBias, Stage
from pear_jax.layers.windows import NestedWindows, from_window_order, to_window_order
from pear_jax.models.interface import ModelConfig, Signature, Surface, Upper

Tokens = Float[Array, "batch token_level token c"]

PATCH_DEPTH = 2


@dataclass(frozen=True)
class PearConfig(ModelConfig):
    """The defaults are the published model."""

    width: int = 48
    """Channels of a fine token; a coarse one has twice as many."""
    depths: tuple[int, int, int] = (2, 12, 2)
    """Blocks before, inside and after the coarse part."""
    heads: int = 6
    """Heads of a fine block; a coarse one has twice as many."""
    patch: int = 16
    """Cells per token, a power of 4."""
    window: int = 64
    """Tokens per window and token level, a power of 4."""

    def __post_init__(self) -> None:
        for name in ("patch", "window"):
            value = getattr(self, name)
            if value < 1 or 4 ** round(math.log(value, 4)) != value:
                raise InputError(f"model.{name} is {value}.\nUse a power of 4: 4, 16, 64, ...")
        if min(self.width, self.heads) < 1 or self.width % self.heads:
            raise InputError(
                f"model.width {self.width} does not divide into {self.heads} heads.\n"
                "Use a width that is a multiple of model.heads."
            )

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Pear":
        return Pear(self, signature, rngs)

    def token_grids(self, grid: Grid) -> tuple[HealpixGrid, HealpixGrid]:
        """The grids of the fine and the coarse tokens."""
        side = math.isqrt(self.patch)
        if not isinstance(grid, HealpixGrid) or grid.nside < 2 * side:
            raise InputError(
                f"this model needs a HEALPix grid of nside {2 * side} or more, not {grid}.\n"
                "Make the store with `pear ingest --nside 64`."
            )
        return HealpixGrid(grid.nside // side), HealpixGrid(grid.nside // side // 2)

    def cell_blocks(self, grid: Grid) -> int:
        _, coarse = self.token_grids(grid)
        return coarse.size // WindowGrid.fitted(coarse, 1, self.window).cells

    def stage(
        self, grid: HealpixGrid, levels: int, scale: int, depth: int, rngs: nnx.Rngs
    ) -> nnx.Module:
        """`depth` blocks, `scale` times as wide as the fine ones. Variants override this."""
        windows = WindowGrid.fitted(grid, levels, self.window)
        width, heads = scale * self.width, scale * self.heads
        blocks = [
            Block(
                width,
                heads,
                NestedWindows(windows, shifted=index % 2 == 1),
                SharedBias(heads, windows.size, rngs=rngs),
                rngs=rngs,
            )
            for index in range(depth)
        ]
        return NestedStage(blocks, windows)


class NestedStage(Stage):
    """Reorders tokens once for all of its blocks."""

    def __init__(self, blocks: list[Block], windows: WindowGrid) -> None:
        super().__init__(blocks)
        self.windows = windows

    def __call__(self, x: Tokens, key: PRNGKeyArray | None = None) -> Tokens:
        x = super().__call__(to_window_order(x, self.windows), key)
        return from_window_order(x, self.windows)


class Pear(nnx.Module):
    """Embed patches, attend at two resolutions in a U shape, and recover the fields."""

    def __init__(self, config: PearConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        fine, coarse = config.token_grids(signature.grid)
        width, patch = config.width, config.patch
        self.signature = signature
        self.upper_levels = math.ceil(signature.levels / PATCH_DEPTH) if signature.upper_in else 0
        filled = bool(signature.surface_in) + self.upper_levels
        # Windows are two levels deep, so an odd stack gets one empty level on top.
        self.token_levels = levels = filled + filled % 2 if filled > 1 else 1

        def patches(kind: type, variables: int, depth: int, width: int) -> nnx.Module | None:
            return kind(variables, depth, patch, width, rngs) if variables else None

        self.embed_surface = patches(PatchEmbedding, signature.surface_in, 1, width)
        self.embed_upper = patches(PatchEmbedding, signature.upper_in, PATCH_DEPTH, width)
        self.encoder = config.stage(fine, levels, 1, config.depths[0], rngs)
        self.down = Downsample(width, rngs)
        self.processor = config.stage(coarse, levels, 2, config.depths[1], rngs)
        self.norm = LayerNorm(2 * width)
        self.up = Upsample(width, rngs)
        self.decoder = config.stage(fine, levels, 1, config.depths[2], rngs)
        self.recover_surface = patches(PatchRecovery, signature.surface_out, 1, 2 * width)
        self.recover_upper = patches(PatchRecovery, signature.upper_out, PATCH_DEPTH, 2 * width)

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        skip = self.encoder(self.embed(surface, upper), key)
        x = self.up(self.norm(self.processor(self.down(skip), key)))
        return self.recover(jnp.concatenate([skip, self.decoder(x, key)], axis=-1))

    def embed(self, surface: Surface, upper: Upper) -> Tokens:
        self.signature.check_inputs(surface, upper)
        levels = []
        if self.embed_surface is not None and surface is not None:
            levels.append(self.embed_surface(surface[:, :, None]))
        if self.embed_upper is not None:
            levels.append(self.embed_upper(upper))
        x = jnp.concatenate(levels, axis=1)
        return jnp.pad(x, ((0, 0), (0, self.token_levels - x.shape[1]), (0, 0), (0, 0)))

    def recover(self, x: Tokens) -> tuple[Surface, Upper]:
        surface = upper = None
        if self.recover_surface is not None:
            surface = self.recover_surface(x[:, :1])[:, :, 0]
        if self.recover_upper is not None:
            first = int(self.embed_surface is not None)
            upper = self.recover_upper(x[:, first : first + self.upper_levels])
            # As published: the padding went before the levels, yet the last one is dropped.
            upper = upper[:, :, : self.signature.levels]
        return surface, upper
