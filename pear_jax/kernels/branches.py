"""Whole branches of a transformer block, each as one TPU kernel.

Each function gives None where its kernel is not to be used, and the caller then runs the parts.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pear_jax.kernels.dispatch import fused_on_tpu, suit_kernels, takes_column_kernels


def fused_attention_layer(
    x: Float[Array, "batch window token c"],
    heads: int,
    labels: Int[Array, "window token"] | None,
    bias: Float[Array, "1 head token token"],
    *weights: Array | None,
) -> Float[Array, "batch window token c"] | None:
    """`window_attention` between two affine maps, whose kernels and biases are `weights`."""
    if not takes_column_kernels():
        return None
    from pear_jax.kernels import kinds, pallas_layer, trial  # Importing Pallas takes a while.

    if not (pallas_layer.suits(x, heads, bias, *weights) and suit_kernels(x, bias, *weights)):
        return None
    (_, windows, tokens, channels), given = x.shape, jax.tree.leaves(weights)
    dtype, masked = jnp.result_type(x, *given), labels is not None
    kind = kinds.LayerKind(windows, tokens, heads, channels // heads, 1, masked, dtype)
    if not trial.takes_pallas(kind):
        return None
    return pallas_layer.attention_layer(x, labels, bias, *given).astype(dtype)


def fused_mlp_branch(
    x: Float[Array, "*batch c"], *weights: Array | None, epsilon: float
) -> Float[Array, "*batch c"] | None:
    """`x + layer_norm(mlp(x))`, with the MLP's `weights` and then the norm's."""
    kernel = fused_on_tpu("mlp_branch", x, weights, epsilon)
    return kernel(x.reshape(-1, x.shape[-1]), *weights).reshape(x.shape) if kernel else None
