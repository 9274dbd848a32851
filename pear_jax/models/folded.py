"""The network of the `laptop` config, built to learn from few samples.

It is the equivariant U with its hemispheres folded onto each other, dropout, a global path at the
coarsest scale, and a small MLP on the cells for what is finer than the tokens.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid, LatLonGrid
from pear_jax.grids.stencils import DERIVATIVES
from pear_jax.kernels import gated_mlp
from pear_jax.layers.elementary import Linear, fan_in_normal
from pear_jax.layers.folded_rings import FoldedBlock, FoldedEmbedding, FoldedRecovery, LongWaves
from pear_jax.layers.local_mixing import derivatives
from pear_jax.layers.ring_convolution import OnCells, OnRings
from pear_jax.layers.transformer import BlockSequence
from pear_jax.models.cell_features import from_cell_features, to_cell_features
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.models.interface import Signature, Surface, Upper

_LARGEST_DETAIL = 3
_faint_normal = nnx.initializers.normal(0.04)
"""For the weights that read the inputs: noise that `init_from` adds must not swamp the others."""


@dataclass(frozen=True)
class FoldedConfig(EquivariantConfig):
    """A U shape, whose tokens are as far apart on any grid that is fine enough for them."""

    random_in_training: ClassVar[bool] = True

    widths: tuple[int, ...] = (32, 48, 64)
    depths: tuple[int, ...] = (1, 1, 1)
    rows: int = 32
    """Rows of tokens at the first scale. Each next scale has half as many."""
    dropout: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.widths[0] < 8:
            raise InputError(f"model.widths is {self.widths}.\nStart with 8 or more.")
        if self.rows < 2:
            raise InputError(f"model.rows is {self.rows}.\nUse 2 or more.")
        if not 0 <= self.dropout < 1:
            raise InputError(f"model.dropout is {self.dropout}.\nUse a share below 1.")

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Folded":  # type: ignore[override]
        return Folded(self, signature, rngs)

    def first_rows(self, grid: HealpixGrid) -> int:
        return min(self.rows, 2 * grid.nside)


class Scale(nnx.Module):
    """One rung of the U: the way down to it from `grid`, its blocks, and the way back up."""

    def __init__(
        self,
        config: FoldedConfig,
        index: int,
        grids: tuple[Grid, LatLonGrid],
        channels: tuple[int, int],
        fields: tuple[int, int],
        rngs: nnx.Rngs,
    ) -> None:
        width, depth, tokens = config.widths[index], config.depths[index], grids[1]

        def blocks() -> list[nnx.Module]:
            return [FoldedBlock(tokens, width, config.dropout, rngs=rngs) for _ in range(depth)]

        coarsest = index + 1 == len(config.widths)
        self.down = FoldedEmbedding(*grids, channels[0], fields[0], width, rngs=rngs)
        global_path = [LongWaves(tokens, width, rngs=rngs)] if coarsest else []
        self.encoder, self.decoder = BlockSequence(blocks() + global_path), BlockSequence(blocks())
        self.up = FoldedRecovery(*grids, width, fields[1], channels[1], rngs=rngs)


class CellMlp(nnx.Module):
    """A gated MLP of each cell's inputs, their derivatives, and `steering` fields from the tokens.

    The gate can multiply a fine slope by a smooth flow, which carries detail along.
    """

    def __init__(self, signature: Signature, hidden: int, steering: int, rngs: nnx.Rngs) -> None:
        assert isinstance(signature.grid, HealpixGrid)
        self.grid, inputs, blends = signature.grid, signature.channels_in, hidden // 4
        self.blend = Linear(inputs, blends, bias=False, init=_faint_normal, rngs=rngs)
        self.own = Linear(inputs, 2 * hidden, bias=False, init=_faint_normal, rngs=rngs)
        context = DERIVATIVES * blends + steering
        self.context = Linear(context, 2 * hidden, init=fan_in_normal, rngs=rngs)
        self.contract = Linear(hidden, signature.channels_out, rngs=rngs)

    def __call__(self, x: OnCells, steering: OnCells) -> OnCells:
        context = jnp.concatenate([derivatives(self.blend(x), self.grid), steering], axis=-1)
        (own, _), (other, bias) = self.own.weights, self.context.weights
        # Two kernels, so that added inputs only lengthen the first.
        kernel = jnp.concatenate([own, other])
        change = gated_mlp(x, context, kernel, bias, *self.contract.weights)
        # No norm precedes the product, so without a bound one odd cell could blow up a rollout.
        return _LARGEST_DETAIL * jnp.tanh(change / _LARGEST_DETAIL)


class Folded(nnx.Module):
    """A U of folded blocks, beside a linear map and an MLP of each cell."""

    def __init__(self, config: FoldedConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        self.signature = signature
        token_grids, half = config.token_grids(signature.grid), config.widths[0] // 2
        inputs, outputs, steering = signature.channels_in, signature.channels_out, 3 * half // 8
        self.skip = Linear(inputs, outputs, rngs=rngs)
        self.detail = CellMlp(signature, half, steering, rngs)
        grid, channels = signature.grid, (inputs, outputs + steering)
        fields, scales = (half, min(outputs + steering, half)), []
        for index, (tokens, width) in enumerate(zip(token_grids, config.widths, strict=True)):
            fields = (width // 4, width // 4) if index else fields
            scales.append(Scale(config, index, (grid, tokens), channels, fields, rngs))
            grid, channels = tokens, (width, width)
        scales[0].down.mix = Linear(inputs, half, bias=False, init=_faint_normal, rngs=rngs)
        self.scales = nnx.List(scales)

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        self.signature.check_inputs(surface, upper)
        x = to_cell_features(surface, upper)
        smooth, steering = jnp.split(self._through(x, 0, key), [self.signature.channels_out], -1)
        return from_cell_features(self.skip(x) + smooth + self.detail(x, steering), self.signature)

    def _through(
        self, x: OnCells | OnRings, index: int, key: PRNGKeyArray | None
    ) -> OnCells | OnRings:
        scale = self.scales[index]
        down, inner, up = [None] * 3 if key is None else jax.random.split(key, 3)
        x = scale.encoder(scale.down(x), down)
        if index + 1 < len(self.scales):
            x += self._through(x, index + 1, inner)
        return scale.up(scale.decoder(x, up), on_cells=index == 0)
