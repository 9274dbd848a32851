"""The definition of window attention, which every other back end is tested against."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

MASKED = -100.0
"""Added to the score of two tokens whose labels differ, as in Swin."""


def einsum_attention(
    qkv: Float[Array, "batch window token 3 head width"],
    bias: Float[Array, "group head token token"] | None = None,
    labels: Int[Array, "window token"] | None = None,
) -> Float[Array, "batch window token head width"]:
    """Attend within each window, among tokens of equal label.

    The windows form `group` equal, consecutive runs, and each run shares one bias table.
    """
    query, key, value = jnp.unstack(qkv, axis=3)
    scores = jnp.einsum(
        "bwqhc,bwkhc->bwhqk", query * qkv.shape[-1] ** -0.5, key, preferred_element_type=jnp.float32
    )
    if bias is not None:
        grouped = scores.reshape(scores.shape[0], bias.shape[0], -1, *scores.shape[2:])
        scores = (grouped + bias[:, None]).reshape(scores.shape)
    if labels is not None:
        scores += jnp.where(labels[:, None, :, None] == labels[:, None, None, :], 0.0, MASKED)
    weights = jax.nn.softmax(scores, axis=-1).astype(qkv.dtype)
    return jnp.einsum("bwhqk,bwkhc->bwqhc", weights, value)
