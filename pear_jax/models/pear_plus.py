"""PEAR+: PEAR's U of windowed blocks, rebuilt to learn more from each sample."""

from dataclasses import dataclass

from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.grids.stencils import block_size
from pear_jax.grids.windows import WindowGrid
from pear_jax.kernels import linear
from pear_jax.layers.elementary import LayerNorm, Linear, fan_in_normal
from pear_jax.layers.local_mixing import LocalMlp
from pear_jax.layers.patches import merge_children, split_children
from pear_jax.layers.transformer import BlockSequence, SharedBias, WindowAttention
from pear_jax.layers.windows import NestedWindows
from pear_jax.models.cell_features import from_cell_features, to_cell_features
from pear_jax.models.interface import Signature, Surface, Upper
from pear_jax.models.pear import HealpixUConfig

Columns = Float[Array, "batch token c"]


@dataclass(frozen=True)
class PearPlusConfig(HealpixUConfig):
    """The settings of PEAR+. The defaults are for the paper's 69 fields at nside 64."""

    width: int = 96
    depths: tuple[int, int, int] = (2, 6, 2)
    heads: int = 6
    patch: int = 4
    window: int = 64
    derivative_share: float = 0.25
    """The share of a token's channels whose derivatives each MLP sees."""
    fine_attention: bool = True
    """Whether fine blocks attend, as coarse ones always do."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.derivative_share <= 1:
            raise InputError(f"model.derivative_share is {self.derivative_share}.\nUse 0 to 1.")

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "PearPlus":
        return PearPlus(self, signature, rngs)

    def cell_blocks(self, grid: Grid) -> int:
        _, coarse = self.token_grids(grid)
        return min(super().cell_blocks(grid), coarse.size // block_size(coarse))

    def stage(self, grid: HealpixGrid, scale: int, depth: int, rngs: nnx.Rngs) -> BlockSequence:
        """`depth` blocks, `scale` times as wide as the fine ones."""
        return BlockSequence(
            [LocalBlock(self, grid, scale, i % 2 == 1, rngs) for i in range(depth)]
        )


class LocalBlock(nnx.Module):
    """An MLP that sees derivatives, then window attention. Each is normalised before it."""

    def __init__(
        self, config: PearPlusConfig, grid: HealpixGrid, scale: int, shifted: bool, rngs: nnx.Rngs
    ) -> None:
        width, heads = scale * config.width, scale * config.heads
        self.mlp_norm = LayerNorm(width)
        self.mlp = LocalMlp(grid, width, round(config.derivative_share * width), rngs=rngs)
        self.attends = scale > 1 or config.fine_attention
        if self.attends:
            # Each ring turns by itself, so nothing needs a mask and quarter turns commute.
            windows = WindowGrid.fitted(grid, 1, config.window, flat_roll=False)
            bias = SharedBias(heads, windows.size, rngs=rngs)
            self.attention_norm = LayerNorm(width)
            self.attention = WindowAttention(
                width, heads, NestedWindows(windows, shifted), bias, rngs=rngs
            )

    def __call__(self, x: Columns, key: PRNGKeyArray | None = None) -> Columns:
        x += self.mlp(self.mlp_norm(x))
        return x + self.attention(self.attention_norm(x)) if self.attends else x


class PearPlus(nnx.Module):
    """A U of local blocks, on tokens that each hold a whole column of the atmosphere.

    No norm lies on the residual path. The output starts at zero, so a model of increments starts
    as persistence.
    """

    def __init__(self, config: PearPlusConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        fine, coarse = config.token_grids(signature.grid)
        width, inputs, outputs = config.width, signature.channels_in, signature.channels_out
        self.signature, self.patch = signature, config.patch
        self.embed = Linear(inputs * config.patch, width, init=fan_in_normal, rngs=rngs)
        self.encoder = config.stage(fine, 1, config.depths[0], rngs)
        self.down = Linear(4 * width, 2 * width, init=fan_in_normal, rngs=rngs)
        self.processor = config.stage(coarse, 2, config.depths[1], rngs)
        self.up = Linear(2 * width, 4 * width, rngs=rngs)
        self.decoder = config.stage(fine, 1, config.depths[2], rngs)
        self.recover = Linear(width, outputs * config.patch, init=nnx.initializers.zeros, rngs=rngs)
        # Detail finer than a token can hold goes round the tokens, cell by cell.
        self.bypass = Linear(inputs, outputs, bias=False, init=nnx.initializers.zeros, rngs=rngs)

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        self.signature.check_inputs(surface, upper)
        features = to_cell_features(surface, upper)
        batch, cells, _ = features.shape
        x = self.encoder(self._embed(features))
        x += split_children(self.up(self.processor(self.down(merge_children(x)))))
        y = self.recover(self.decoder(x)).reshape(batch, cells, -1)
        return from_cell_features(y + self.bypass(features), self.signature)

    def _embed(self, features: Float[Array, "batch cell channel"]) -> Columns:
        # The kernel's rows go channel by channel. Reordering them costs less than the patches.
        (batch, cells, channels), (kernel, bias) = features.shape, self.embed.weights
        by_cell = kernel.reshape(channels, self.patch, -1).swapaxes(0, 1).reshape(kernel.shape)
        return linear(features.reshape(batch, cells // self.patch, -1), by_cell, bias)
