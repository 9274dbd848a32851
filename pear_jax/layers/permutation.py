"""Gathers along the token axis, which also work when that axis is split over devices.

Inside a `shard_map` with a `cell` axis, each device holds one consecutive run of cells. These
functions take tables for the whole globe and apply the part that belongs to the device.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from pear_jax.errors import InputError
from pear_jax.grids.exchange import plan_exchange
from pear_jax.kernels.derivatives import with_adjoint
from pear_jax.shapes import check_shape

CELL_AXIS = "cell"


def cell_shards() -> int:
    """Over how many devices the cells of the sample being traced are spread."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[CELL_AXIS] if CELL_AXIS in mesh.manual_axes else 1


def local_rows(table: Shaped[np.ndarray | Array, "row ..."]) -> Shaped[Array, "local ..."]:
    """This device's part of a table with rows in cell order."""
    shards = cell_shards()
    if shards == 1:
        return jnp.asarray(table)
    return jnp.asarray(table).reshape(shards, -1, *table.shape[1:])[jax.lax.axis_index(CELL_AXIS)]


def gather_tokens(
    x: Float[Array, "*batch token c"], source: Int[np.ndarray, "slot"]
) -> Float[Array, "*batch slot c"]:
    """`x[..., source, :]`; devices send each other only the tokens that cross a border."""
    shards = cell_shards()
    if shards == 1:
        return _take(x, source.astype(np.int32))
    exchange = plan_exchange(source, x.shape[-2] * shards, shards)
    received = [
        jax.lax.ppermute(_take(x, local_rows(step.sent)[0]), CELL_AXIS, step.pairs)
        for step in exchange.rounds
    ]
    return _take(jnp.concatenate([x, *received], axis=-2), local_rows(exchange.picks)[0])


def permute_tokens(
    x: Float[Array, "*batch token c"], source: Int[np.ndarray, "token"]
) -> Float[Array, "*batch token c"]:
    """Reorder tokens, so that place i holds token `source[i]`.

    `source` is a NumPy array that names each token once. The gradient is then the inverse
    permutation: a gather too, and not a slow scatter.
    """
    check_shape("x", x, "... token c")
    source = np.asarray(source)
    check_shape("source", source, "token", token=x.shape[-2] * cell_shards())
    inverse = np.argsort(source)
    if not np.array_equal(source[inverse], np.arange(source.size)):
        raise InputError(f"`source` must hold each number from 0 to {source.size - 1} once.")
    permute = with_adjoint(
        partial(gather_tokens, source=source), partial(gather_tokens, source=inverse)
    )
    return permute(x)


def _take(x: Array, index: np.ndarray | Array) -> Array:
    return (
        jnp.asarray(x).at[..., index, :].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
