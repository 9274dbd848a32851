"""An MLP that also sees how the tokens around each token vary."""

from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.grids import HealpixGrid
from pear_jax.grids.stencils import DERIVATIVES, stencils
from pear_jax.kernels import gated_mlp
from pear_jax.kernels.block_sparse import Block, BlockSparse, sparse_map
from pear_jax.layers.elementary import Linear, fan_in_normal
from pear_jax.layers.permutation import cell_shards, gather_tokens, local_rows


def derivatives(
    x: Float[Array, "batch cell c"], grid: HealpixGrid
) -> Float[Array, "batch cell derivative*c"]:
    """Each channel's slopes and curvatures along east and north."""
    if cell_shards() > 1:
        return _derivatives(x, grid)
    return sparse_map(x, partial(_derivatives, grid=grid), partial(_matrix, grid), x.shape[-1])


@lru_cache(maxsize=16)
def _matrix(grid: HealpixGrid) -> list[BlockSparse]:
    table = stencils(grid)
    targets = np.arange(DERIVATIVES * grid.size).reshape(len(table.cells), -1, 1)
    blocks = map(Block, table.weights, table.cells[..., None], targets)
    return [BlockSparse(blocks, grid.size, targets.size)]


def _derivatives(x: Array, grid: HealpixGrid) -> Array:
    table, (batch, cells, width) = stencils(grid), x.shape
    near = gather_tokens(x.swapaxes(0, 1).reshape(cells, -1), table.cells.ravel())
    near = near.reshape(-1, table.cells.shape[1], batch * width)
    # Differences cancel most digits, so the product may not drop any.
    result = jnp.matmul(local_rows(table.weights).astype(x.dtype), near, precision="highest")
    return result.reshape(-1, batch, width).swapaxes(0, 1).reshape(batch, cells, -1)


class LocalMlp(nnx.Module):
    """A gated MLP of each token and of the derivatives of `mixed` blends of its channels.

    The gate multiplies one feature by another, as advection multiplies a wind by a slope.
    Derivatives know no window borders, and mean the same on every face.
    """

    def __init__(self, grid: HealpixGrid, width: int, mixed: int, *, rngs: nnx.Rngs) -> None:
        self.grid = grid
        self.blend = (
            Linear(width, mixed, bias=False, init=fan_in_normal, rngs=rngs) if mixed else None
        )
        inputs = width + DERIVATIVES * mixed
        self.gate = Linear(inputs, width, init=fan_in_normal, rngs=rngs)
        self.value = Linear(inputs, width, init=fan_in_normal, rngs=rngs)
        self.contract = Linear(width, width, rngs=rngs)

    def __call__(self, x: Float[Array, "batch cell c"]) -> Float[Array, "batch cell c"]:
        context = x[..., :0] if self.blend is None else derivatives(self.blend(x), self.grid)
        pairs = zip(self.gate.weights, self.value.weights, strict=True)
        kernel, bias = (jnp.concatenate(pair, axis=-1) for pair in pairs)  # type: ignore[arg-type]
        return gated_mlp(x, context, kernel, bias, *self.contract.weights)
