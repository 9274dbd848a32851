"""What one Pallas program does: one head, for a block of queries, through a run of windows.

Heads are (channel, token) and scores (query, key). Keys from `tokens` on are padding. `d_x` is
the gradient with respect to x.
"""

import jax
import jax.numpy as jnp
from jax import Ref
from jaxtyping import Array, Float

from pear_jax.kernels.einsum import MASKED

Labels = tuple[Ref, Ref] | None
"""Those of the block's queries, and those of all keys."""


def forward(
    queries: Ref,
    keys: Ref,
    values: Ref,
    bias: Ref | None,
    labels: Labels,
    attended: Ref,
    *,
    tokens: int,
    scale: float,
) -> None:
    """Write the attended values."""

    def visit(window: Array, _: None) -> None:
        weights = _weigh(queries[window] * scale, keys[window], bias, labels, window, tokens)
        attended[window] = _contract(values[window], 1, weights, 1).astype(attended.dtype)

    jax.lax.fori_loop(0, queries.shape[0], visit, None)


def backward(
    queries: Ref,
    keys: Ref,
    values: Ref,
    bias: Ref | None,
    labels: Labels,
    d_attended: Ref,
    d_queries: Ref,
    d_keys: Ref,
    d_values: Ref,
    d_bias: Ref | None = None,
    *,
    tokens: int,
    scale: float,
) -> None:
    """Write the gradients. The weights are computed again, so training keeps only the operands."""

    def visit(window: Array, total: Array) -> Array:
        query, key, d_out = queries[window] * scale, keys[window], d_attended[window]
        weights = _weigh(query, key, bias, labels, window, tokens)
        d_weights = _contract(d_out, 0, values[window], 0)
        d_scores = weights * (d_weights - (weights * d_weights).sum(axis=1, keepdims=True))
        d_queries[window] = _contract(key, 1, d_scores, 1) * scale
        d_keys[window] = _contract(query, 1, d_scores, 0)
        d_values[window] = _contract(d_out, 1, weights, 0)
        return total + d_scores

    zeros = jnp.zeros((queries.shape[2], keys.shape[2]), jnp.float32)
    total = jax.lax.fori_loop(0, queries.shape[0], visit, zeros)
    if d_bias is not None:
        d_bias[...] = total


def _weigh(
    query: Float[Array, "width query"],
    key: Float[Array, "width key"],
    bias: Ref | None,
    labels: Labels,
    window: Array,
    tokens: int,
) -> Float[Array, "query key"]:
    scores = _contract(query, 0, key, 0)
    if bias is not None:
        scores += bias[...].astype(jnp.float32)
    if labels is not None:
        scores += jnp.where(labels[1][window] == labels[0][window].T, 0.0, MASKED)
    if tokens < key.shape[1]:
        real = jax.lax.broadcasted_iota(jnp.int32, scores.shape, 1) < tokens
        scores = jnp.where(real, scores, -jnp.inf)
    numerators = jnp.exp(scores - scores.max(axis=1, keepdims=True))
    return numerators / numerators.sum(axis=1, keepdims=True)


def _contract(a: Array, a_axis: int, b: Array, b_axis: int) -> Array:
    """Multiply in a's type, and sum in float32."""
    axes = ((a_axis,), (b_axis,)), ((), ())
    # A precision that the caller has set is for float32; the TPU's compiler refuses it for less.
    precision = None if a.dtype == jnp.float32 else jax.lax.Precision.DEFAULT
    return jax.lax.dot_general(a, b.astype(a.dtype), axes, precision, jnp.float32)
