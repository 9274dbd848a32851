"""Linear maps, normalisation and the MLP, with the papers' constants."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

small_normal = nnx.initializers.normal(0.02)


def gelu(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The exact GELU; JAX's default is an approximation that the papers do not use."""
    return jax.nn.gelu(x, approximate=False)


class Linear(nnx.Module):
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

    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        y = x.reshape(-1, x.shape[-1]) @ self.kernel[...]
        if self.bias is not None:
            y += self.bias[...]
        return y.reshape(*x.shape[:-1], -1)


class LayerNorm(nnx.Module):
    def __init__(self, width: int, *, epsilon: float = 1e-5) -> None:
        self.scale = nnx.Param(jnp.ones(width))
        self.bias = nnx.Param(jnp.zeros(width))
        self.epsilon = epsilon

    def __call__(self, x: Float[Array, "*batch c"]) -> Float[Array, "*batch c"]:
        standard = jax.nn.standardize(
            x.astype(jnp.float32), epsilon=self.epsilon, algorithm="stable"
        )
        return standard.astype(x.dtype) * self.scale[...] + self.bias[...]


class Mlp(nnx.Module):
    def __init__(self, width: int, hidden: int, *, rngs: nnx.Rngs) -> None:
        self.expand = Linear(width, hidden, rngs=rngs)
        self.contract = Linear(hidden, width, rngs=rngs)

    def __call__(self, x: Float[Array, "*batch c"]) -> Float[Array, "*batch c"]:
        return self.contract(gelu(self.expand(x)))
