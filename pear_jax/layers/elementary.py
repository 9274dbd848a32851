"""Linear maps, normalisation and the MLP, with the papers' constants."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from pear_jax import kernels
from pear_jax.kernels.plain import gelu as gelu

small_normal = nnx.initializers.normal(0.02)
fan_in_normal = nnx.initializers.lecun_normal()
"""Keeps the variance of what passes through."""


class Linear(nnx.Module):
    """An affine map of the last axis, or a linear one without `bias`."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        bias: bool = True,
        init: nnx.Initializer = small_normal,
        rngs: nnx.Rngs,
    ) -> None:
        self.kernel = nnx.Param(init(rngs.params(), (inputs, outputs), jnp.float32))
        self.bias = nnx.Param(jnp.zeros(outputs)) if bias else None

    @property
    def weights(self) -> tuple[Float[Array, "inputs outputs"], Float[Array, "outputs"] | None]:
        return self.kernel[...], None if self.bias is None else self.bias[...]

    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        return kernels.linear(x, *self.weights)


class LayerNorm(nnx.Module):
    """Standardises the last axis, then applies a learned scale and bias."""

    def __init__(self, width: int, *, epsilon: float = 1e-5) -> None:
        self.scale = nnx.Param(jnp.ones(width))
        self.bias = nnx.Param(jnp.zeros(width))
        self.epsilon = epsilon

    def __call__(self, x: Float[Array, "*batch c"]) -> Float[Array, "*batch c"]:
        return kernels.layer_norm(x, self.scale[...], self.bias[...], self.epsilon)


class Mlp(nnx.Module):
    """Two affine maps with the exact GELU between them."""

    def __init__(self, width: int, hidden: int, *, rngs: nnx.Rngs) -> None:
        self.expand = Linear(width, hidden, rngs=rngs)
        self.contract = Linear(hidden, width, rngs=rngs)

    def __call__(self, x: Float[Array, "*batch c"]) -> Float[Array, "*batch c"]:
        return kernels.mlp(x, *self.expand.weights, *self.contract.weights)
