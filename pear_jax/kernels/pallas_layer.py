"""Window attention with the linear maps before and after it, as one Pallas kernel for TPUs.

A program takes all heads through one pack of windows, so queries, keys and values never leave the
chip. Scores are (key, query): a softmax over sublanes needs no shuffle between lanes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pear_jax.kernels import plain
from pear_jax.kernels.einsum import MASKED, einsum_attention
from pear_jax.kernels.pallas_columns import MOST_WEIGHTS, ColumnKernel, Columns
from pear_jax.kernels.pallas_lanes import LANES, Labels, side_by_side

_SUBLANES = 8

Windows = Float[Array, "batch window token c"]
SharedTable = Float[Array, "1 head token token"]


def suits(x: Windows, heads: int, bias: Array, *weights: Array | None) -> bool:
    """Whether windows fill whole lanes and heads whole sublanes, and all fits on the chip."""
    _, windows, tokens, c = x.shape
    shapes = [(1, heads, tokens, tokens), (c, 3 * c), (3 * c,), (c, c), (c,)]
    usual = [getattr(array, "shape", None) for array in (bias, *weights)] == shapes
    # A lone token's bias has no gradient, and the kernel's rounding would count as a fault.
    in_packs = tokens > 1 and LANES % tokens == 0 and windows * tokens % LANES == 0
    fits = 4 * c**2 + heads * LANES**2 <= MOST_WEIGHTS
    return usual and in_packs and c % (heads * _SUBLANES) == 0 and fits


def attention_layer(x: Windows, labels: Labels, bias: SharedTable, *weights: Array) -> Windows:
    """`weights` are the kernel and the bias of the map to qkv, then those of the output's."""
    (batch, _, tokens, channels), masked = x.shape, labels is not None
    labelled = [] if labels is None else [jnp.tile(labels.ravel(), batch)[:, None]]
    (table,) = side_by_side(bias, LANES // tokens)
    return _kernel(masked)(x.reshape(-1, channels), *labelled, table, *weights).reshape(x.shape)


def definition(x: Windows, labels: Labels, bias: SharedTable, *weights: Array) -> Windows:
    """`attention_layer` in plain JAX."""
    qkv = plain.linear(x, *weights[:2]).reshape(*x.shape[:3], 3, bias.shape[1], -1)
    return plain.linear(einsum_attention(qkv, bias, labels).reshape(x.shape), *weights[2:])


@functools.cache
def _kernel(masked: bool) -> Callable[..., Array]:
    body, on_packs = (
        f if masked else lambda x, *rest, f=f: f(x, None, *rest) for f in (_body, _on_packs)
    )
    return ColumnKernel("attention_layer", body, masked, LANES).in_place_of(on_packs)


def _on_packs(
    x: Float[Array, "row c"],
    labels: Int[Array, "row 1"] | None,
    table: Float[Array, "head query key"],
    *weights: Array,
) -> Float[Array, "row c"]:
    packs = x.reshape(1, -1, LANES, x.shape[-1])
    packed = None if labels is None else labels.reshape(-1, LANES)
    return definition(packs, packed, table[None], *weights).reshape(x.shape)


def _body(
    x: Columns,
    labels: Float[Array, "1 token"] | None,
    table: Float[Array, "head key query"],
    to_qkv: Array,
    qkv_bias: Array,
    to_output: Array,
    output_bias: Array,
) -> Columns:
    parts = jnp.split(to_qkv @ x + qkv_bias, 3)
    queries, keys, values = (part.reshape(len(table), -1, LANES) for part in parts)
    scores = keys.mT @ (queries * queries.shape[1] ** -0.5) + table
    if labels is not None:
        scores += jnp.where(labels == labels.T, 0.0, MASKED)
    numerators = jnp.exp(scores - jax.lax.stop_gradient(scores).max(1, keepdims=True))
    attended = values @ numerators / numerators.sum(1, keepdims=True)
    return to_output @ attended.reshape(x.shape) + output_bias
