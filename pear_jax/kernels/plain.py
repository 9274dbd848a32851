"""The definitions of the dense operations, which the fused ones are tested against."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike


def gelu(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The exact GELU; JAX's default is an approximation that the papers do not use."""
    return jax.nn.gelu(x, approximate=False)


def linear(
    x: Float[Array, "row inputs"],
    kernel: Float[Array, "inputs outputs"],
    bias: Float[Array, "outputs"] | None,
) -> Float[Array, "row outputs"]:
    """`x @ kernel + bias`."""
    return x @ kernel if bias is None else x @ kernel + bias


def mlp(
    x: Float[Array, "row inputs"],
    expand: Float[Array, "inputs hidden"],
    expand_bias: Float[Array, "hidden"] | None,
    contract: Float[Array, "hidden outputs"],
    contract_bias: Float[Array, "outputs"] | None,
) -> Float[Array, "row outputs"]:
    """Two linear maps with the exact GELU between them."""
    return linear(gelu(linear(x, expand, expand_bias)), contract, contract_bias)


def layer_norm(
    x: Float[Array, "row c"], scale: Float[Array, "c"], bias: Float[Array, "c"], epsilon: ScalarLike
) -> Float[Array, "row c"]:
    """Standardise the last axis in float32, then scale and shift it."""
    centred = x.astype(jnp.float32) - x.mean(-1, jnp.float32, keepdims=True)
    standard = centred * jax.lax.rsqrt(jnp.square(centred).mean(-1, keepdims=True) + epsilon)
    return standard.astype(x.dtype) * scale + bias
