"""Local layers with no window borders and no favoured longitude.

Arrays lie ring by ring, with each ring cut into four quadrants. All four go through the same sums
in the same order, so a quarter turn changes no bit of the result.
"""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pear_jax.grids import Grid, LatLonGrid
from pear_jax.grids.ring_filters import (
    ORDERS,
    meridional_filters,
    quadrant_cells,
    quadrant_slots,
    zonal_filters,
)
from pear_jax.grids.rings import ring_layout
from pear_jax.kernels import gated_mlp
from pear_jax.kernels.block_sparse import Block, BlockSparse, sparse_map
from pear_jax.layers.elementary import LayerNorm, Linear, fan_in_normal

OnRings = Float[Array, "ring place quadrant batch c"]
OnCells = Float[Array, "batch cell c"]
"""In the grid's own order, which spares the largest arrays a gather."""

_MOMENTS = ORDERS**2
_LATITUDE_WAVES = 8
_recovery_normal = nnx.initializers.normal(0.1)


def to_rings(x: Float[Array, "batch c cell"], grid: Grid) -> OnRings:
    """Lay cells out ring by ring, in quadrants."""
    return x.transpose(2, 0, 1)[quadrant_cells(grid)]


def from_rings(x: OnRings, grid: Grid) -> Float[Array, "batch c cell"]:
    """Undo `to_rings`."""
    return x.reshape(-1, *x.shape[3:])[quadrant_slots(grid)].transpose(1, 2, 0)


def analyse(x: OnRings | OnCells, grid: Grid, tokens: LatLonGrid) -> OnRings:
    """The 3 x 3 moments of each channel on `grid` around each token: nine times the channels."""
    on_cells = x.ndim == 3
    batch = x.shape[0 if on_cells else 3]

    def definition(x: Array) -> OnRings:
        x = to_rings(x.swapaxes(1, 2), grid) if on_cells else x
        along = zonal_filters(grid, tokens, to_tokens=True).astype(x.dtype)
        across = meridional_filters(grid, tokens, to_tokens=True).astype(x.dtype)
        x = jnp.einsum("rtzks,rksqbc->rtzqbc", along, _seen_from_each_quadrant(x))
        x = jnp.einsum("mur,rtzqbc->utqbmzc", across, x)
        return x.reshape(*x.shape[:4], -1)

    return sparse_map(x, definition, partial(_analysis, grid, tokens, batch, on_cells), x.shape[-1])


def synthesise(
    x: OnRings, grid: Grid, tokens: LatLonGrid, *, on_cells: bool = False
) -> OnRings | OnCells:
    """Blend 3 x 3 smooth, overlapping shapes per token into a ninth of the channels on `grid`."""

    def definition(x: OnRings) -> Array:
        along = zonal_filters(grid, tokens, to_tokens=False).astype(x.dtype)
        across = meridional_filters(grid, tokens, to_tokens=False).astype(x.dtype)
        x = jnp.einsum("mru,usqbmzc->rsqzbc", across, x.reshape(*x.shape[:4], ORDERS, ORDERS, -1))
        x = jnp.einsum("rtzks,rksqzbc->rtqbc", along, _seen_from_each_quadrant(x))
        return from_rings(x, grid).swapaxes(1, 2) if on_cells else x

    factors = partial(_synthesis, grid, tokens, x.shape[3], on_cells)
    return sparse_map(x, definition, factors, x.shape[-1] // _MOMENTS)


@lru_cache(maxsize=16)
def _analysis(grid: Grid, tokens: LatLonGrid, batch: int, on_cells: bool) -> list[BlockSparse]:
    """`analyse` as matrices: along each ring, then across the rings."""
    along = zonal_filters(grid, tokens, to_tokens=True)
    across = meridional_filters(grid, tokens, to_tokens=True)
    cells, between, moments = _rows(grid, tokens, batch, on_cells)
    zonal = []
    for ring, places in enumerate(ring_layout(grid).lengths // 4):
        weights = along[ring, ..., :places].reshape(-1, 4 * places)
        sources = _east_of_each_quadrant(cells[ring, :places])
        zonal.append(Block(weights, sources, between[ring].reshape(len(weights), -1)))
    weights = across.swapaxes(0, 1).reshape(-1, len(between))
    meridional = Block(
        weights, between.reshape(len(between), -1), moments.reshape(len(weights), -1)
    )
    return [
        BlockSparse(zonal, cells.max() + 1, between.size),
        BlockSparse([meridional], between.size, moments.size),
    ]


@lru_cache(maxsize=16)
def _synthesis(grid: Grid, tokens: LatLonGrid, batch: int, on_cells: bool) -> list[BlockSparse]:
    """`synthesise` as matrices: across the rings, then along each."""
    along = zonal_filters(grid, tokens, to_tokens=False)
    across = meridional_filters(grid, tokens, to_tokens=False)
    cells, between, moments = _rows(grid, tokens, batch, on_cells)
    weights = across.transpose(1, 2, 0).reshape(len(between), -1)
    meridional = Block(
        weights, moments.reshape(weights.shape[1], -1), between.reshape(len(between), -1)
    )
    zonal = []
    for ring, length in enumerate(ring_layout(grid).lengths):
        places = length // 4 if on_cells else cells.shape[1]
        weights = along[ring, :places].transpose(0, 2, 3, 1).reshape(places, -1)
        sources = _east_of_each_quadrant(between[ring].reshape(-1, 4, batch))
        zonal.append(Block(weights, sources, cells[ring, :places].reshape(places, -1)))
    return [
        BlockSparse([meridional], moments.size, between.size),
        BlockSparse(zonal, between.size, cells.max() + 1),
    ]


def _rows(
    grid: Grid, tokens: LatLonGrid, batch: int, on_cells: bool
) -> tuple[
    Int[np.ndarray, "ring place quadrant batch"],
    Int[np.ndarray, "ring token zonal quadrant batch"],
    Int[np.ndarray, "row meridional token zonal quadrant batch"],
]:
    """The row of the flattened array that holds each cell, zonal moment and moment."""

    def numbered(*shape: int) -> np.ndarray:
        return np.arange(np.prod(shape)).reshape(shape)

    cells, places = quadrant_cells(grid), tokens.columns // 4
    moments = numbered(tokens.rows, places, 4, batch, ORDERS, ORDERS)
    return (
        cells[..., None] + grid.size * numbered(batch)
        if on_cells
        else numbered(*cells.shape, batch),
        numbered(len(cells), places, ORDERS, 4, batch),
        moments.transpose(0, 4, 1, 5, 2, 3),
    )


def _east_of_each_quadrant(
    rows: Int[np.ndarray, "place quadrant batch"],
) -> Int[np.ndarray, "further_east*place quadrant*batch"]:
    turned = np.concatenate([np.roll(rows, -turns, axis=1) for turns in range(4)])
    return turned.reshape(len(turned), -1)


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

    def __call__(self, x: OnRings | OnCells) -> OnRings:
        """Embed x, and add a smooth, learned function of latitude, but none of longitude."""
        position = self.position(90 - np.array(self.tokens.latitudes), x.dtype)
        return self.linear(analyse(self.mix(x), self.grid, self.tokens)) + position

    def position(self, degrees: Float[np.ndarray, "ring"], dtype: np.dtype) -> OnRings:
        """A learned sum of cosines of each ring's angle, which runs from 0 to 180."""
        waves = np.cos(np.outer(np.radians(degrees), np.arange(1, _LATITUDE_WAVES + 1)))
        return (waves.astype(dtype) @ self.latitude[...])[:, None, None, None]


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

    def __call__(self, x: OnRings, *, on_cells: bool = False) -> OnRings | OnCells:
        return self.mix(synthesise(self.shapes(x), self.grid, self.tokens, on_cells=on_cells))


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
        return x + gated_mlp(normed, moments, *self.expand.weights, *self.contract.weights)
