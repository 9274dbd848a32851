"""Regridding inside a model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method, regridder
from pear_jax.shapes import check_shape


def regrid(
    x: Float[Array, "*batch cell c"], source: Grid, target: Grid, method: Method = "auto"
) -> Float[Array, "*batch target_cell c"]:
    """Move features from `source` to `target`, differentiably, with the weights of `regridder`."""
    check_shape("x", x, "... cell c", cell=source.size)
    matrix = regridder(source, target, method).matrix.tocoo()
    x = jnp.asarray(x)
    # Many small shares add up to each cell, which bfloat16 would round away.
    weights = jnp.asarray(matrix.data, jnp.promote_types(x.dtype, jnp.float32))
    shares = jnp.moveaxis(x[..., matrix.col, :] * weights[:, None], -2, 0)
    sums = jax.ops.segment_sum(shares, matrix.row, target.size, indices_are_sorted=True)
    return jnp.moveaxis(sums, 0, -2).astype(jnp.result_type(x, float))
