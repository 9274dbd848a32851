"""A forecaster that is both local and equivariant under turns about the polar axis.

Its tokens lie on circles of latitude that all hold the same number, so the seams and uneven rings
of HEALPix never enter. Every linear map commutes with a turn by any angle. What error remains is
aliasing, where a nonlinearity makes waves too short for a row of tokens.
"""

import math
from dataclasses import dataclass

from flax import nnx
from jaxtyping import PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid, LatLonGrid
from pear_jax.layers.elementary import Linear
from pear_jax.layers.ring_convolution import (
    OnCells,
    OnRings,
    RingBlock,
    RingEmbedding,
    RingRecovery,
)
from pear_jax.layers.transformer import BlockSequence
from pear_jax.models.cell_features import from_cell_features, to_cell_features
from pear_jax.models.interface import ModelConfig, Signature, Surface, Upper

_FINEST_NSIDE = 128
"""The filters between cells and tokens grow as nside³, and take 600 MB here."""


@dataclass(frozen=True)
class EquivariantConfig(ModelConfig):
    """A U shape. The first scale has a token per four cells, and each next a quarter as many."""

    widths: tuple[int, ...] = (128, 192, 256)
    """Channels of a token at each scale."""
    depths: tuple[int, ...] = (1, 2, 2)
    """Blocks at each scale on the way down, and again on the way up."""

    def __post_init__(self) -> None:
        widths, depths = self.widths, self.depths
        if not widths or len(widths) != len(depths) or min(widths) < 4 or min(depths) < 0:
            raise InputError(
                f"model.widths {widths} and model.depths {depths} do not describe the scales.\n"
                "Give each scale a width of 4 or more and a depth of 0 or more."
            )

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Equivariant":
        return Equivariant(self, signature, rngs)

    def token_grids(self, grid: Grid) -> list[LatLonGrid]:
        """The grid of tokens at each scale.

        It has three columns a row, not two: only aliasing along the rows breaks the symmetry.
        """
        if not isinstance(grid, HealpixGrid) or grid.nside > _FINEST_NSIDE:
            raise InputError(
                f"this model needs a HEALPix grid of nside {_FINEST_NSIDE} or less, not {grid}.\n"
                "Make the store with `pear ingest --nside 64`."
            )
        rows = [max(self.first_rows(grid) >> scale, 2) for scale in range(len(self.widths))]
        return [LatLonGrid.equiangular(count, 4 * math.ceil(3 * count / 4)) for count in rows]

    def first_rows(self, grid: HealpixGrid) -> int:
        """The rows of tokens at the first scale."""
        return grid.nside


class Scale(nnx.Module):
    """One rung of the U: the way down to it from `grid`, its blocks, and the way back up."""

    def __init__(
        self,
        grid: Grid,
        tokens: LatLonGrid,
        channels: tuple[int, int],
        width: int,
        depth: int,
        fields: int,
        rngs: nnx.Rngs,
    ) -> None:
        inputs, outputs = channels
        self.down = RingEmbedding(grid, tokens, inputs, fields, width, rngs=rngs)
        self.encoder = BlockSequence([RingBlock(tokens, width, rngs=rngs) for _ in range(depth)])
        self.decoder = BlockSequence([RingBlock(tokens, width, rngs=rngs) for _ in range(depth)])
        self.up = RingRecovery(grid, tokens, width, min(outputs, fields), outputs, rngs=rngs)


class Equivariant(nnx.Module):
    """A U of ring blocks, beside a linear map of each cell."""

    def __init__(self, config: EquivariantConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        self.signature = signature
        grid, channels = signature.grid, (signature.channels_in, signature.channels_out)
        # Detail finer than the tokens passes by them, cell by cell.
        self.skip = Linear(*channels, rngs=rngs)
        scales: list[Scale] = []
        for tokens, width, depth in zip(
            config.token_grids(grid), config.widths, config.depths, strict=True
        ):
            fields = width // (4 if scales else 2)
            scales.append(Scale(grid, tokens, channels, width, depth, fields, rngs))
            grid, channels = tokens, (width, width)
        self.scales = nnx.List(scales)

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        self.signature.check_inputs(surface, upper)
        x = to_cell_features(surface, upper)
        return from_cell_features(self.skip(x) + self._through(x, 0), self.signature)

    def _through(self, x: OnCells | OnRings, index: int) -> OnCells | OnRings:
        scale = self.scales[index]
        x = scale.encoder(scale.down(x))
        if index + 1 < len(self.scales):
            x += self._through(x, index + 1)
        return scale.up(scale.decoder(x), on_cells=index == 0)
