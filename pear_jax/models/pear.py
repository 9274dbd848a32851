"""PEAR: a shifted-window transformer on HEALPix (Linander et al., 2025)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from flax import nnx
from jaxtyping import PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.grids.windows import WindowGrid
from pear_jax.layers.elementary import LayerNorm
from pear_jax.layers.patches import Downsample, Upsample
from pear_jax.layers.transformer import Block, BlockSequence, SharedBias
from pear_jax.layers.windows import NestedWindows, from_window_order, to_window_order
from pear_jax.models.interface import ModelConfig, Signature, Surface, Upper
from pear_jax.models.patched import PatchedModel, Tokens, check_sizes


@dataclass(frozen=True)
class HealpixUConfig(ModelConfig):
    """The sizes of a U of windowed blocks on HEALPix, as PEAR and PEAR+ both are."""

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
        check_sizes(self.width, self.heads, self.depths)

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


@dataclass(frozen=True)
class PearConfig(HealpixUConfig):
    """PEAR's settings. The defaults are the published model, with its three oddities."""

    level_offset: bool = True
    """With an odd number of levels, a token's output levels sit one above its input levels."""
    mask_border: bool = True
    """The shift's mask parts neighbouring tokens along a circle in the far south."""
    flat_roll: bool = True
    """The shift spills from ring to ring, which breaks the symmetry under quarter turns."""

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Pear":
        return Pear(self, signature, rngs)

    def stage(
        self, grid: HealpixGrid, levels: int, scale: int, depth: int, rngs: nnx.Rngs
    ) -> nnx.Module:
        """`depth` blocks, `scale` times as wide as the fine ones. Variants override this."""
        windows = WindowGrid.fitted(
            grid, levels, self.window, flat_roll=self.flat_roll, mask_border=self.mask_border
        )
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
        return NestedSequence(blocks, windows)


class NestedSequence(BlockSequence):
    """Blocks in sequence, on tokens that are put in window order once for all of them."""

    def __init__(self, blocks: list[Block], windows: WindowGrid) -> None:
        super().__init__(blocks)
        self.windows = windows

    def __call__(self, x: Tokens, key: PRNGKeyArray | None = None) -> Tokens:
        x = super().__call__(to_window_order(x, self.windows), key)
        return from_window_order(x, self.windows)


class Pear(PatchedModel):
    """Embed patches, attend at two resolutions in a U shape, and recover the fields."""

    def __init__(self, config: PearConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        fine, coarse = config.token_grids(signature.grid)
        super().__init__(signature, config.patch, config.width, config.level_offset, rngs)
        self.signature = signature
        width, levels = config.width, self.token_levels
        self.encoder = config.stage(fine, levels, 1, config.depths[0], rngs)
        self.down = Downsample(width, rngs=rngs)
        self.processor = config.stage(coarse, levels, 2, config.depths[1], rngs)
        self.norm = LayerNorm(2 * width)
        self.up = Upsample(width, rngs=rngs)
        self.decoder = config.stage(fine, levels, 1, config.depths[2], rngs)

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        """Map normalised (surface, upper) to the same pair, one step on."""
        self.signature.check_inputs(surface, upper)
        skip = self.encoder(self.embed(surface, upper), key)
        x = self.up(self.norm(self.processor(self.down(skip), key)))
        return self.recover(jnp.concatenate([skip, self.decoder(x, key)], axis=-1))
